"""Robots that balance, with a regulator as their backup. See docs/backups.md.

Set CBFJAX_RTA_PYTHON to the Python of an environment that has `run-time-assurance`.
"""

import functools
import json
import os
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks import balancing, integrator_peer, viable
from benchmarks.timing import in_blocks, judge, medians

DT, RUNS, HOLDS = 0.02, 1000, 1000
ROBOTS = {
    "cart-pole": (balancing.cart_pole, np.array([2, 0.3, np.inf, np.inf]), 10),
    "Segway": (balancing.segway, np.array([3, 0.5, 2.5, np.inf]), 30),
}


def designed(name, system=None, horizon=None, **world):
    rates, most, force = ROBOTS[name]
    system = system or cj.systems.from_ode(functools.partial(rates, xp=jnp), n=2, m=1)
    return cj.design(
        system,
        cj.Region.box(-most[:2], most[:2]),
        inputs=cj.Box(-force, force),
        velocity=cj.Box(-most[2:], most[2:]) if np.isfinite(most[2:]).any() else None,
        dt=DT,
        backup=cj.backups.LQR(horizon=horizon),
        uncertainty=cj.Uncertainty(**world) if world else None,
    )


def hostile(name, push=0.0, delay=0):
    rates, most, force = ROBOTS[name]
    filt = designed(name, **(dict(disturbance=push, delay=delay * DT) if push else {}))
    starts = xs = np.array(filt.safe_set.sample(jax.random.key(0), RUNS))
    queue = np.zeros((RUNS, delay, 1))
    for hold in range(delay):
        queue[:, hold] = jax.jit(jax.vmap(filt.brake))(xs)
        xs = balancing.held(rates, xs, queue[:, hold], DT)[-1]
    call = jax.jit(jax.vmap(lambda x, u, own: filt(x, u, pending=own)))
    run = rates, call, starts, DT, most, force, HOLDS, push, queue if delay else None
    broken, not_ok, largest = balancing.hostile(*run)
    print(
        f"{name}, push {push:g}, {delay} holds of delay, {RUNS * HOLDS:,} steps: {broken} runs "
        f"violate, {not_ok} calls not ok, nearest {1 - largest[0] / most[0]:.1%} from the wall"
    )
    return not broken and not not_ok and (push > 0 or largest[0] > 0.95 * most[0])


def freedom():
    rates, most, force = ROBOTS["cart-pole"]
    slopes = jax.jacfwd(functools.partial(rates, xp=jnp), (0, 1))(jnp.zeros(4), jnp.zeros(1))
    a, b = map(np.asarray, slopes)
    filt = designed("cart-pole", cj.systems.from_ode(lambda x, u: a @ x + b @ u, n=2, m=1))
    rays = viable.rays_like(filt.safe_set.sample(jax.random.key(0), 1024), 400)
    lengths = viable.edges(*viable.held(a, b, DT), most, [force], rays, 250)
    met, tuned = True, cj.tune(filt, learn=["backup"])
    for name, one, least in ("designed", filt, 0.85), ("tuned", tuned.filter, 0.92):
        barrier = jax.jit(jax.vmap(one.safe_set.barrier))
        inside, outside = viable.share_of(lambda xs, b=barrier: b(xs) >= 0, rays, lengths)
        print(f"{name}: {cj.certify(one).verdict}; safe just outside the viable set: {outside:.0%}")
        met &= judge(f"share of the viable states, {name}", 100 * inside, 100 * least)
        met &= not outside
    return met


def in_mujoco(episodes=100, steps=500):
    """Gymnasium's InvertedPendulum, which ends an episode at a lean of 0.2 rad."""
    import gymnasium

    env = gymnasium.make("InvertedPendulum-v5").unwrapped
    robot = cj.systems.from_mjcf(Path(env.fullpath))
    track, limits = cj.Region.box([-0.9, -0.2], [0.9, 0.2]), dict(inputs=cj.Box(-3, 3), dt=env.dt)
    step = cj.compile(cj.design(robot, track, **limits, backup=cj.backups.LQR()))
    rng, found = np.random.default_rng(0), {}
    for is_filtered in True, False:
        failed = not_ok = farthest = 0
        for episode in range(episodes):
            x, has_failed = env.reset(seed=episode)[0], False
            for hold in range(steps):
                if hold % 60 == 0:
                    side, temper = rng.choice([-1, 1]), rng.integers(3)
                wishes = 3 * side, 3 * rng.normal(), x @ [0.3, 3, 0.4, 0.5] - 0.5 * side
                u = np.clip([wishes[temper]], -3, 3)
                if is_filtered:
                    out = step(x, u)
                    u, not_ok = out.u, not_ok + (not out.ok)
                x, _, has_fallen = env.step(u)[:3]
                has_failed, farthest = has_fallen or abs(x[0]) > 0.9, max(farthest, abs(x[0]))
                if has_failed:
                    break
            failed += has_failed
        found[is_filtered] = failed + not_ok
        print(
            f"MuJoCo, filtered {is_filtered}: {failed} of {episodes} episodes fail, {not_ok} calls "
            f"not ok, the cart reaches {farthest:.3f} of 0.9"
        )
    return not found[True] and found[False] > 0


def single_calls():
    filters = {n: designed("cart-pole", cj.systems.CartPole(), n * DT) for n in (120, 240, 480)}
    xs = np.asarray(filters[120].safe_set.sample(jax.random.key(0), 500))
    calls = list(zip(xs, np.random.default_rng(0).uniform(-10, 10, (500, 1)), strict=True))
    times = in_blocks({f"{n} holds": cj.compile(one) for n, one in filters.items()}, calls, 5)
    met = judge("µs for 120 holds", times["120 holds"], most=50)
    return met & judge("480 holds against 120", times["480 holds"] / times["120 holds"], most=4.4)


def against_the_peer(count=16384):
    dt, window = integrator_peer.DT, integrator_peer.WINDOW
    halt = cj.backups.Policy(lambda x: -x[1:] / dt, window, lambda x: 1e-4 - x[1] ** 2)
    rail, mass = cj.Region.box([-10], [0]), cj.systems.DoubleIntegrator(1)
    filt = cj.design(mass, rail, inputs=cj.Box(-1, 1), dt=dt, backup=halt)
    xs = filt.safe_set.sample(jax.random.key(0), count)
    side = jax.jit(jax.vmap(filt)), xs, jnp.ones((count, 1))
    own = medians({"a batch": side}, 9, count)["a batch"]
    if not (python := os.environ.get("CBFJAX_RTA_PYTHON")):
        print("CBFJAX_RTA_PYTHON is not set, so the peer was not run.")
        return True
    command, states = [python, integrator_peer.__file__], json.dumps(xs[:40].tolist())
    ran = subprocess.run(command, input=states, capture_output=True, text=True, check=True)
    times = {name: 1e6 * one for name, one in json.loads(ran.stdout.splitlines()[-1]).items()}
    return all(
        [judge(f"against {name}, {one:.0f} µs", one / own, 100) for name, one in times.items()]
    )


def main():
    runs = [hostile(name) for name in ROBOTS]
    runs += [hostile("cart-pole", 0.3, 2), hostile("Segway", 1.0, 1)]
    return all([*runs, freedom(), in_mujoco(), single_calls(), against_the_peer()])
