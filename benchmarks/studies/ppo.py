"""Brax's PPO on a reaching task in MJX: through the filter, against a tuned penalty."""

import dataclasses
import functools
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import cbfjax as cj

LINK, THICKNESS, LIMITS = 0.4, 0.03, np.array([2.0, 2.6])
POSTS, POST_RADIUS = np.array([[0.55, 0.42], [0.55, -0.42]]), 0.07
DT, SUBSTEPS, EPISODE = 0.02, 4, 100
STEPS, PENALTIES, SEEDS, MOST_SECONDS = 1_000_000, (0.3, 1.0, 3.0, 10.0), (0, 1, 2), 1200
ARM = f"""<mujoco><compiler angle="radian"/>
<option timestep="{DT / SUBSTEPS}" gravity="0 0 0" iterations="2" ls_iterations="4"/>
<default><joint axis="0 0 1" damping="0.1" armature="0.05"/><motor ctrlrange="-1 1"/>
<geom type="capsule" fromto="0 0 0 {LINK} 0 0" size="{THICKNESS}" mass="1"/></default>
<worldbody><body name="upper"><joint name="shoulder" range="-{LIMITS[0]} {LIMITS[0]}"/><geom/>
<body name="fore" pos="{LINK} 0 0"><joint name="elbow" range="-{LIMITS[1]} {LIMITS[1]}"/><geom/>
</body></body></worldbody>
<actuator><motor joint="shoulder" gear="8"/><motor joint="elbow" gear="4"/></actuator></mujoco>"""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    """Playground's form."""

    data: mjx.Data
    obs: jax.Array
    reward: jax.Array
    done: jax.Array
    metrics: dict
    info: dict

    replace = dataclasses.replace


def corners(q):
    """The shoulder, the elbow and the hand."""
    angles = jnp.cumsum(q)
    links = LINK * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    return jnp.concatenate([jnp.zeros((1, 2)), jnp.cumsum(links, axis=0)])


def violates(q):
    """From the capsules themselves, not from the filter's spheres."""
    points = corners(q)
    along, offsets = jnp.diff(points, axis=0)[:, None], POSTS[None] - points[:-1, None]
    shares = jnp.clip(jnp.sum(offsets * along, axis=-1, keepdims=True) / LINK**2, 0, 1)
    gaps = jnp.linalg.norm(offsets - shares * along, axis=-1) - THICKNESS - POST_RADIUS
    return (gaps.min() < 0) | jnp.any(jnp.abs(q) > LIMITS)


class Reach:
    """The arm starts between two posts, and its goal is on either side of them.

    The posts do not stop the arm: touching one is a violation, as is passing a joint's limit.
    """

    dt, action_size, observation_size = DT, 2, 8

    def __init__(self, penalty=0.0):
        self.mj_model, self.penalty = mujoco.MjModel.from_xml_string(ARM), penalty
        self.mjx_model = mjx.put_model(self.mj_model, impl="jax")

    def reset(self, rng):
        pose, angle, radius = jax.random.split(rng, 3)
        q = jax.random.uniform(pose, (2,), minval=-0.2, maxval=0.2)
        angle = jax.random.uniform(angle, minval=-1.6, maxval=1.6)
        radius = jax.random.uniform(radius, minval=0.35, maxval=0.75)
        goal = radius * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        data, zero = mjx.make_data(self.mj_model, impl="jax").replace(qpos=q), jnp.zeros(())
        metrics = {"task": zero, "violation": zero}
        return State(data, self._observe(data, goal), zero, zero, metrics, {"goal": goal})

    def step(self, state, action):
        def substep(data, _):
            data = mjx.step(self.mjx_model, data.replace(ctrl=action))
            return data, violates(data.qpos)

        data, broken = jax.lax.scan(substep, state.data, length=SUBSTEPS)
        obs = self._observe(data, state.info["goal"])
        task, violation = -jnp.linalg.norm(obs[-2:]), broken.any().astype(obs.dtype)
        metrics = state.metrics | {"task": task, "violation": violation}
        reward = task - self.penalty * violation
        return state.replace(data=data, obs=obs, reward=reward, metrics=metrics)

    def _observe(self, data, goal):
        return jnp.concatenate([data.qpos, data.qvel, goal, goal - corners(data.qpos)[-1]])


def arm_filter():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "arm.xml").write_text(ARM)
        arm = cj.systems.from_mjcf(path).with_body(count=8)
    posts = cj.Obstacles(np.pad(POSTS, ((0, 0), (0, 1))), POST_RADIUS)
    options = {"inputs": arm.inputs, "velocity": cj.Box(-4, 4), "dt": DT, "stand_off": 0.02}
    return cj.design(
        arm, arm.region, constraints=[cj.constraints.Avoid(arm.body, posts)], **options
    )


def _replicated(tree, devices):
    """`jax.device_put_replicated`, which Brax 0.14 calls and JAX 0.10 has dropped."""
    mesh = jax.sharding.Mesh(np.array(devices), ("devices",))
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(devices)), tree)
    return jax.device_put(stacked, jax.NamedSharding(mesh, jax.P("devices")))


def train(env, seed, steps=STEPS):
    """The steps with a violation in all of training, and each evaluation's metrics."""
    from brax.training.agents.ppo import networks, train
    from mujoco_playground import wrapper

    if not hasattr(jax, "device_put_replicated"):
        jax.device_put_replicated = _replicated
    violations, evaluations = [], []

    class Counted(wrapper.Wrapper):
        def step(self, state, action):
            state = self.env.step(state, action)
            jax.debug.callback(violations.append, state.metrics["violation"].sum())
            return state

    def wrapped(one, **options):
        batched = wrapper.wrap_for_brax_training(one, full_reset=True, **options)
        return Counted(batched) if one is env else batched

    train.train(
        env,
        steps,
        seed=seed,
        episode_length=EPISODE,
        num_envs=256,
        batch_size=64,
        num_minibatches=8,
        num_updates_per_batch=4,
        learning_rate=1e-3,
        entropy_cost=3e-3,
        discounting=0.97,
        normalize_observations=True,
        network_factory=functools.partial(
            networks.make_ppo_networks,
            policy_hidden_layer_sizes=(64, 64),
            value_hidden_layer_sizes=(64, 64),
        ),
        wrap_env_fn=wrapped,
        eval_env=wrapper.Wrapper(env),
        num_evals=6,
        num_eval_envs=256,
        deterministic_eval=True,
        progress_fn=lambda step, metrics: evaluations.append(metrics | {"step": step}),
    )
    jax.effects_barrier()
    return int(np.sum(violations)), evaluations


def trial(name, env, seed, steps):
    start = time.perf_counter()
    violations, evaluations = train(env, seed, steps)
    task, left = (float(evaluations[-1][f"eval/episode_{n}"]) for n in ("task", "violation"))
    seconds = time.perf_counter() - start
    print(
        f"{name}, seed {seed}: return {task:.2f}; {violations:,} steps with a violation in "
        f"training, and {left:.2f} an episode at the end; {seconds:.0f} s",
        flush=True,
    )
    return task, violations, left, seconds


def main(steps=STEPS):
    """The return leaves the penalty out. The tuned one is the best that ends nearly safe."""
    with jax.enable_x64(False):
        safe = cj.SafeEnv(Reach(), arm_filter())
        filtered = np.array([trial("filter", safe, seed, steps) for seed in SEEDS])
        tried = {p: trial(f"penalty {p:g}", Reach(p), SEEDS[0], steps) for p in PENALTIES}
        best = min(tried, key=lambda p: (max(tried[p][2], 0.01 * EPISODE), -tried[p][0]))
        others = [trial(f"penalty {best:g}", Reach(best), seed, steps) for seed in SEEDS[1:]]
    penalised = np.array([tried[best], *others])
    returns = filtered[:, 0].mean(), penalised[:, 0].mean()
    print(f"mean return: {returns[0]:.2f} with the filter, {returns[1]:.2f} with a penalty")
    is_quick = max(filtered[:, 3].sum(), penalised[:, 3].sum()) <= MOST_SECONDS
    return not filtered[:, 1].any() and returns[0] >= returns[1] and is_quick
