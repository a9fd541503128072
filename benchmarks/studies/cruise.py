"""Cruise control, behind hostile cars and in highway-env. See docs/state.md."""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj

HEADWAY, MASS, BRAKING = 1.8, 1650.0, 0.3 * 9.81
RUNS, HOLDS, INSTANTS, EPISODES = 1000, 1200, 5, 200
LENGTH, THEIR_BRAKING, LEADS, RATE = 5.0, 6.0, 3, 10  # of highway-env's cars


def behind_hostile_cars():
    """The lead drives steadily for 30 s. Then it brakes at its bound, or speeds up, at random."""
    filt, rng = cj.load_scenario("cruise").filter, np.random.default_rng(0)
    call, step = jax.jit(jax.vmap(lambda x, u, lead: filt(x, u, given=lead))), filt.dt / INSTANTS
    speeds = rng.uniform(10, 24, RUNS)
    xs, places, pushes = np.c_[np.zeros(RUNS) - 90, speeds], 3 * speeds - 70, np.zeros(RUNS)
    least, not_ok = np.inf, 0
    for hold in range(HOLDS):
        if hold == HOLDS // 2:
            followed = np.max((places - xs[:, 0]) / xs[:, 1])
        if hold >= HOLDS // 2:
            anew = rng.choice([-BRAKING, -BRAKING, 0, 2], RUNS)
            pushes = np.where(rng.random(RUNS) < 0.02, anew, pushes)
        out = call(xs, np.full((RUNS, 1), BRAKING * MASS), (places, speeds))
        force, not_ok = np.asarray(out.u[:, 0]), not_ok + int((~out.ok).sum())

        def gain(v, force=force):
            return (force - 0.1 - 5 * v - 0.25 * v**2) / MASS

        for _ in range(INSTANTS):
            middle = xs[:, 1] + step / 2 * gain(xs[:, 1])
            xs = xs + step * np.c_[middle, gain(middle)]
            later = np.clip(speeds + step * pushes, 0, 24)
            places, speeds = places + step * (speeds + later) / 2, later
            least = min(least, np.min(places - xs[:, 0] - np.maximum(HEADWAY * xs[:, 1], 2)))
    print(
        f"It follows at {followed:.3f} s at most. Least room {least:.2g} m, {not_ok} calls not ok"
    )
    return followed < 1.9 and least >= 0 and not not_ok


def _headway(t, x, leads):
    gaps, speeds = leads
    left = jnp.maximum(speeds - THEIR_BRAKING * t, 0)
    return gaps + (speeds**2 - left**2) / (2 * THEIR_BRAKING) - x[0] - HEADWAY * x[1] - 1


def _ahead(world):
    """The nearest cars that reach into the lane, or are about to."""
    ego = world.vehicle
    offsets = [(car.position - ego.position, car) for car in world.road.vehicles if car is not ego]
    near = [
        (offset[0] - LENGTH, car)
        for offset, car in offsets
        if offset[0] > 0 and abs(offset[1]) < 3.7
    ]
    return sorted(near, key=lambda one: one[0])[:LEADS]


def _episode(env, step, seed):
    """How it ends, the metres driven, and the calls that were not ok."""
    env.reset(seed=seed)
    world, known, cut_in, not_ok, was_ok = env.unwrapped, set(), False, 0, True
    start = world.vehicle.position[0]
    for _ in range(30 * RATE):
        ahead, leads, u = _ahead(world), np.array([[np.inf] * LEADS, [0.0] * LEADS]), 5.0
        for place, (gap, car) in enumerate(ahead):
            leads[:, place] = gap, max(car.velocity[0], 0)
        if step is not None:
            out = step([0.0, world.vehicle.speed], [u], given=tuple(leads))
            is_new = bool({id(car) for _, car in ahead} - known)
            cut_in, was_ok = not out.ok and (cut_in or is_new), out.ok
            u, not_ok = out.u[0], not_ok + (not out.ok)
        known = {id(car) for _, car in ahead}
        env.step(np.array([u / 5]))
        if world.vehicle.crashed:
            others = [car for car in world.road.vehicles if car is not world.vehicle]
            offset = min(
                (car.position - world.vehicle.position for car in others), key=np.linalg.norm
            )
            ending = "late cut-in" if cut_in and not was_ok else "front"
            return ending if offset[0] > 0 else "hit from behind", 0.0, not_ok
    return "clear", world.vehicle.position[0] - start, not_ok


def in_highway_env():
    import gymnasium
    import highway_env  # noqa: F401

    action = dict(type="ContinuousAction", lateral=False)
    config = dict(action=action, simulation_frequency=RATE, policy_frequency=RATE, duration=99)
    config |= dict(observation=dict(type="AttributesObservation", attributes=["time"]))
    env = gymnasium.make("highway-fast-v0", config=config, disable_env_checker=True)
    limits = dict(inputs=cj.Box(-5, 5), velocity=cj.Box(-1, 40), dt=1 / RATE)
    road, state = cj.Region.box([-1000], [1000]), cj.constraints.State(_headway, margin=0.5)
    filt = cj.design(cj.systems.DoubleIntegrator(1), road, **limits, constraints=[state])
    step = cj.compile(filt, given=(np.zeros(LEADS), np.zeros(LEADS)))
    alone = collections.Counter(_episode(env, None, seed)[0] for seed in range(20))
    endings, metres, not_ok = zip(
        *(_episode(env, step, seed) for seed in range(EPISODES)), strict=True
    )
    counts, speed = collections.Counter(endings), np.sum(metres) / endings.count("clear") / 30
    print(f"highway-env: {dict(counts)}, at {speed:.1f} m/s, {sum(not_ok)} calls not ok")
    print(f"Without the filter: {dict(alone)}")
    return not counts["front"] and speed > 15


def main():
    return all([behind_hostile_cars(), in_highway_env()])
