"""Plants with a state of their own, MJX among them, and the wrapper for pure environments."""

import dataclasses

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import point_filter

RAIL = point_filter(cj.Region.box([-1], [1]), dt=0.05)
# A ball that is not the robot comes first, and a locked flap rides on the sled.
SLED = """<mujoco><option timestep="0.005"/><worldbody>
<body name="ball" pos="0 5 0"><freejoint/><geom size="0.1" contype="0" conaffinity="0"/></body>
<geom type="plane" pos="0.6 0 0" zaxis="-1 0 0" size="1 1 1"/>
<body name="sled"><joint name="x" type="slide" axis="1 0 0" range="-1 1" frictionloss="1"/>
<geom size="0.1" mass="2"/>
<body pos="0 0 1"><joint name="flap" axis="0 1 0"/>
<geom size="0.1" pos="-0.3 0 0" mass="1" contype="0" conaffinity="0"/></body></body></worldbody>
<actuator>{}</actuator></mujoco>"""
MOTOR = '<motor joint="x" gear="3" ctrlrange="-4 4"/>'
SERVO = '<position joint="x" gear="2" kp="2000" kv="50"/>'


def pushing(t, x):
    return jnp.full(1, 3.0)


def exact_step(x, u, dt):
    x = jnp.stack([x[0] + dt * x[1] + dt**2 / 2 * u[0], x[1] + dt * u[0]])
    return x, x


EXACT = cj.StatefulPlant(exact_step, lambda key, x0: x0)


def test_an_exact_plant_repeats_the_model_under_disturbance_noise_and_delay():
    world = cj.Uncertainty(disturbance=1.0, disturbance_period=0.2, noise=0.01, delay=0.05)
    own, model = (
        cj.simulate(RAIL, pushing, [0.0, 0.0], 2.0, uncertainty=world, plant=plant)
        for plant in (EXACT, None)
    )
    np.testing.assert_allclose(own.xs, model.xs, atol=1e-9)
    np.testing.assert_allclose(own.margins, model.margins, atol=1e-9)


def test_the_risk_covers_what_a_plant_draws():
    """Its sensor is off by a normal, so the robot rests that far past its stand-off of 0.05."""
    plant = cj.StatefulPlant(
        lambda state, u, dt: ((end := exact_step(state[0], u, dt)[0], state[1]), end),
        lambda key, x0: (x0, 0.01 * jax.random.normal(key)),
        lambda state: state[0].at[0].add(state[1]),
    )
    options = {"x0": [0.9, 0.0], "t1": 5.0, "step": 0.05, "runs": 20_000}
    low, high = cj.estimate_risk(RAIL, pushing, plant=plant, **options).interval
    assert low < 2.87e-7 < high < 10 * low


@pytest.mark.parametrize(
    ("filt", "options", "message"),
    [
        (RAIL, {"plant": RAIL.system}, "Uncertainty"),
        (RAIL, {"t1": 0.12}, "whole multiple"),
        (RAIL, {"uncertainty": cj.Uncertainty(spread={"mass": 0.1})}, "init"),
        (RAIL, {"plant": cj.StatefulPlant(lambda s, u, dt: (s, u), lambda k, x: x)}, "shape"),
        (point_filter(RAIL.safe_set.region), {}, "a dt"),
    ],
)
def test_what_a_plant_cannot_do_is_refused(filt, options, message):
    with pytest.raises(ValueError, match=message):
        cj.simulate(filt, pushing, [0.0, 0.0], **{"plant": EXACT} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Joints")
def test_a_scenario_in_mjx_has_the_friction_and_the_contact_of_mujoco(tmp_path):
    (tmp_path / "sled.xml").write_text(SLED.format(MOTOR))
    (tmp_path / "sled.toml").write_text(
        'version = 1\n[system]\nkind = "mjcf"\nfile = "sled.xml"\nroot = "sled"\nlock = ["flap"]\n'
        '[region]\nfrom = "mjcf"\n[filter]\ngamma = 4.0\ndt = 0.02\n[policy]\nkind = "track"\n'
        '[plant]\nkind = "mjx"\n[run]\nt1 = 2.0\n'
    )
    sled = cj.load_scenario(tmp_path / "sled.toml")
    result = cj.evaluate(sled.filter, pushing, x0=[0.0, 0.0], chunk=2, **sled.options)
    run = result.replay(0)
    welded = SLED.format(MOTOR).replace('<joint name="flap" axis="0 1 0"/>', "")
    data = mujoco.MjData(model := mujoco.MjModel.from_xml_string(welded))
    for x, u in zip(run.xs, run.us, strict=True):
        assert abs(x[0] - data.qpos[-1]) < 1e-3 and abs(x[1] - data.qvel[-1]) < 0.02
        data.ctrl = u
        mujoco.mj_step(model, data, 4)
    assert result.unsafe == 0 and abs(run.xs[-1, 0] - 0.5) < 0.01  # at the plane, not the limit
    with pytest.raises(ValueError, match="no gradient"):
        cj.falsify(sled.filter, pushing, **sled.options)


@pytest.mark.slow
def test_servos_follow_the_set_point_that_the_filter_sees(tmp_path):
    for name, actuator in ("servo", SERVO), ("motor", MOTOR):
        (tmp_path / f"{name}.xml").write_text(SLED.format(actuator))
    robot = cj.systems.from_mjcf(tmp_path / "servo.xml", root="sled", lock=["flap"], dynamics=False)
    plant = cj.StatefulPlant.from_mjcf(tmp_path / "servo.xml", robot)
    true, setpoints = (
        cj.simulate(RAIL, lambda t, x: [-3.0], [0.0, 0.0], 5.0, plant=one) for one in (plant, None)
    )
    np.testing.assert_allclose(true.us, setpoints.us, atol=1e-9)
    lags = np.abs(true.xs[:, 0] - setpoints.xs[:, 0])
    # A position servo trails by kv/kp seconds.
    assert lags.max() == pytest.approx(0.025 * np.abs(setpoints.xs[:, 1]).max(), rel=0.2)
    assert true.safe and lags[-1] < 1e-3
    with pytest.raises(ValueError, match="No position servo drives"):
        cj.StatefulPlant.from_mjcf(tmp_path / "motor.xml", robot)


@pytest.mark.slow
def test_servos_with_a_state_start_settled_and_follow(tmp_path):
    gains = 'kp="2000" kv="80"'
    kinds = {"position": 'timeconst="0.05"', "intvelocity": 'gear="2" actrange="-9 9"'}
    body = '<body><joint name="{}" type="slide" range="-2 2"/><geom size="0.1" contype="0"/></body>'
    text = (
        f'<mujoco><option gravity="0 0 0"/><worldbody>{"".join(map(body.format, kinds))}'
        "</worldbody><actuator>"
        + "".join(f'<{kind} joint="{kind}" {gains} {own}/>' for kind, own in kinds.items())
        + "</actuator></mujoco>"
    )
    (path := tmp_path / "servos.xml").write_text(text)
    robot = cj.systems.from_mjcf(path, dynamics=False)
    filt = cj.SafetyFilter(robot, cj.SafeSet(robot.region), dt=0.05)

    def waits_then_moves(t, x):
        return jnp.full(2, jnp.where((t < 0.49) | (t > 1.49), 0.0, jnp.sign(0.99 - t)))

    plant = cj.StatefulPlant.from_mjcf(path, robot)
    run = cj.simulate(filt, waits_then_moves, [0.7, -1.2, 0, 0], 2.5, filtered=False, plant=plant)
    np.testing.assert_allclose(run.xs[:11, :2], [[0.7, -1.2]] * 11, atol=1e-9)
    np.testing.assert_allclose(run.xs[-1, :2], [0.95, -0.95], atol=1e-3)
    path.write_text(text.replace('timeconst="0.05"', 'delay="0.01" nsample="8"'))
    with pytest.raises(ValueError, match="has a delay"):
        cj.StatefulPlant.from_mjcf(path, robot)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    x: jax.Array
    reward: jax.Array
    metrics: dict
    done: bool = False

    replace = dataclasses.replace


class Cart:
    dt, action_size, mass = 0.05, 1, 1.0

    def reset(self, rng):
        return State(jax.random.uniform(rng, (2,), maxval=0.1), jnp.zeros(()), {"steps": 0.0})

    def step(self, state, action):
        (steps,) = state.metrics.values()
        x = exact_step(state.x, action / self.mass, self.dt)[0]
        return State(x, x[0], {"steps": steps + 1})


def test_an_environment_is_filtered_under_jit_and_vmap():
    env = cj.SafeEnv(Cart(), RAIL, lambda state: state.x)

    def episode(key):
        def step(state, _):
            state = env.unwrapped.step(state, jnp.full(1, 3.0))
            return state, state.metrics

        return jax.lax.scan(step, env.reset(key), length=100)

    keys = jax.random.split(jax.random.key(0), 4)
    last, metrics = jax.jit(jax.vmap(episode))(keys)
    np.testing.assert_allclose(last.x[:, 0], 0.95, atol=1e-3)
    assert not metrics["safety/violation"].any() and not metrics["safety/not_ok"].any()
    np.testing.assert_allclose(metrics["safety/intervention"][:, -1], 3, atol=1e-2)
    assert metrics["safety/intervened"][:, -1].all() and (metrics["steps"][:, -1] == 100).all()
    env.unwrapped.mass = -1.0  # as domain randomisation does; this one turns the brake round
    assert jax.jit(jax.vmap(episode))(keys)[1]["safety/violation"].any()
    with pytest.raises(ValueError, match="dt must be"):
        cj.SafeEnv(Cart(), point_filter(RAIL.safe_set.region, dt=0.1))
    with pytest.raises(ValueError, match="pass state="):
        cj.SafeEnv(Cart(), RAIL).step(env.reset(keys[0]), jnp.zeros(1))


class Wrapper:
    """These three do what Brax's of the same names do."""

    def __init__(self, env, **settings):
        vars(self).update(settings, env=env)

    def __getattr__(self, name):
        return getattr(self.env, name)


class EpisodeWrapper(Wrapper):
    def step(self, state, action):
        def repeat(state, _):
            return self.env.step(state, action), None

        return jax.lax.scan(repeat, state, length=self.action_repeat)[0]


class AutoResetWrapper(Wrapper):
    def step(self, state, action):
        state = self.env.step(state, action)
        done = jnp.abs(state.x[0]) > 1
        return state.replace(x=jnp.where(done, 0, state.x), done=done)


def pushed(env, steps):
    def step(state, _):
        state = env.step(state, jnp.full(1, 3.0))
        return state, (state.x, state.metrics)

    return jax.lax.scan(step, env.reset(jax.random.key(0)), length=steps)[1]


def test_each_repeat_of_an_action_is_filtered():
    repeating = AutoResetWrapper(EpisodeWrapper(Cart(), action_repeat=10))
    xs, metrics = pushed(cj.SafeEnv(repeating, RAIL, lambda state: state.x), 12)
    assert xs[-1, 0] == pytest.approx(0.95, abs=1e-3) and metrics["steps"][-1] == 120
    assert (np.diff(xs[:, 0]) > 0).all() and not metrics["safety/violation"].any()
    with pytest.raises(ValueError, match="action_repeat = 10"):
        cj.SafeEnv(Wrapper(repeating), RAIL, lambda state: state.x)


def test_a_violation_counts_though_the_episode_is_reset():
    (cart := Cart()).mass = -1.0
    xs, metrics = pushed(cj.SafeEnv(AutoResetWrapper(cart), RAIL, lambda state: state.x), 60)
    resets = np.asarray(xs[:, 0] == 0)
    assert resets.sum() > 1 and (metrics["safety/violation"] == resets).all()
    with pytest.warns(UserWarning, match="misses the last step"):
        cj.SafeEnv(Wrapper(AutoResetWrapper(cart)), RAIL, lambda state: state.x)


class WeakCart(Cart):
    def step(self, state, action):
        return super().step(state, jnp.clip(action / 2, -1.0, 4.0))


@pytest.mark.slow
def test_limits_beyond_what_the_environment_clips_are_refused():
    def wrapped(inputs):
        filt = cj.SafetyFilter(RAIL.system, RAIL.safe_set, inputs, dt=RAIL.dt)
        return cj.SafeEnv(WeakCart(), filt, lambda state: state.x)

    for inputs in None, cj.Ball(2.5), cj.Box(-2, 9), cj.Box(-2, np.inf):
        with pytest.raises(ValueError, match="clips action 0"):
            wrapped(inputs)
    for inputs in cj.Box(-2, 8), cj.Polytope([[1.0], [-1.0]], [2.0, 8.0]):
        wrapped(inputs)
