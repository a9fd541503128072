"""A limit on jerk, with the Panda's limits at 1 kHz: under hostile commands, and against Ruckig."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cbfjax as cj
from benchmarks import robots
from benchmarks.studies.bodies import CENTRES, HOME, RADII
from benchmarks.studies.setpoints import at_rest, ruckig_time

DT, STEPS = 0.001, 3000
ACCELERATION = np.array([15, 7.5, 10, 12.5, 15, 20, 20])
JERK = 500 * ACCELERATION
MOST_TIME = 1.1  # of Ruckig's
HOLDS = (1, 4, 30, 250, 1000)  # for which a hostile target stays


@jax.jit
def _follow(guard, state, targets, centres):
    def step(state, now):
        seen = None if centres is None else cj.Obstacles(now[1], RADII)
        out = guard(state, position=now[0], obstacles=seen)
        return out.state, (out.x, out.ok)

    return jax.lax.scan(step, state, (targets, centres))


def guard_for(robot, constraints=(), jerk=JERK):
    limits = {"inputs": cj.Box(-ACCELERATION, ACCELERATION), "velocity": robot.velocity}
    point = cj.systems.DoubleIntegrator(7)
    filt = cj.design(point, robot.region, **limits, dt=DT, rule="bounded", constraints=constraints)
    return cj.SetpointFilter(filt, jerk=jerk)


def time_ratios(guard, robot, sizes, rng):
    """Of steps whose longest joint move has each size, and whether they all end exactly."""
    (lower, upper), speed = robot.region.bounds, np.asarray(robot.velocity.upper)
    ratios, exact = [], True
    for size in sizes:
        move = rng.uniform(-1, 1, 7) * (upper - lower - 0.1)
        move *= min(size / np.abs(move).max(), 1)
        start = rng.uniform(lower + 0.05 - np.minimum(move, 0), upper - 0.05 - np.maximum(move, 0))
        target = start + move
        path = _follow(guard, guard.start(at_rest(start)), np.tile(target, (2 * STEPS, 1)), None)
        xs, ok = map(np.asarray, path[1])
        moving = np.flatnonzero(np.abs(xs - at_rest(target)).max(axis=1) > 1e-9)
        best = ruckig_time(start, target, speed, ACCELERATION, guard.jerk)
        ratios.append(DT * (moving[-1] + 2) / best)
        passed = ((xs[:, :7] - target) * np.sign(move)).max() > 1e-14
        exact &= ok.all() and (xs[-1] == at_rest(target)).all() and not passed
    return np.array(ratios), exact


def steps(robot, rng):
    met = True
    for share, least, most in (1, 0.01, 4), (1, 1e-4, 0.01), (0.1, 0.01, 4):
        guard = guard_for(robot, jerk=share * JERK)
        ratios, exact = time_ratios(guard, robot, np.geomspace(least, most, 100), rng)
        print(
            f"jerk of {share * 500:g}/s times the acceleration, 100 steps of {least:g} to {most:g} "
            f"rad: {np.median(ratios):.3f} of Ruckig's time, {ratios.max():.3f} at most; "
            f"exact and with no overshoot: {exact}"
        )
        met &= exact and (ratios.max() <= MOST_TIME or (share, least) != (1, 0.01))
    return met


def hostile(robot, rng):
    """Over a table, among balls that are fixed, and among balls that jump to anywhere."""
    body, kinds = robot.body, cj.constraints
    above = cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)
    guard = guard_for(robot, [kinds.Inside(body, above), kinds.Avoid(body)])
    model = robots.panda_in_mujoco([robots.table(), *map(robots.ball, CENTRES, RADII)])
    data, shares, touched, fine, near = mujoco.MjData(model), [], 0, [], np.inf
    clearance = jax.jit(jax.vmap(lambda q: _gap(body, q)))
    for hold in HOLDS:
        for sudden in (False, True):
            state, parts = guard.start(at_rest(HOME)), [np.tile(HOME, (3, 1))]
            for _ in range(4):
                targets = np.repeat(HOME + rng.normal(0, 2, (STEPS // hold, 7)), hold, axis=0)
                centres = np.tile(CENTRES, (STEPS, 1, 1))
                if sudden:
                    centres = np.repeat(rng.uniform(-0.8, 0.8, (STEPS // 100, 3, 3)), 100, axis=0)
                state, (xs, ok) = _follow(guard, state, targets, centres)
                parts.append(np.asarray(xs)[:, :7])
                fine += [] if sudden else [np.asarray(ok)]
            qs, limits = np.vstack(parts), (robot.velocity.upper, ACCELERATION, JERK)
            shares.append(
                [np.max(np.abs(np.diff(qs, k, 0)) / DT**k / limits[k - 1]) for k in (1, 2, 3)]
            )
            touched += np.sum((qs < robot.region.bounds[0]) | (qs > robot.region.bounds[1]))
            if not sudden:
                near = min(near, float(clearance(qs).min()))
                for data.qpos in qs[::5]:
                    touched += any(map(_is_with_the_world, robots.contacts(model, data)))
    most = np.max(shares, axis=0)
    print(
        f"{len(shares) * 4 * STEPS:,} hostile set-points use {most[0]:.7f} of the speed limit, "
        f"{most[1]:.7f} of the acceleration limit and {most[2]:.7f} of the jerk limit; "
        f"{touched} pass a joint limit or touch a fixed obstacle in MuJoCo, spheres come within "
        f"{1000 * near:.1f} mm of a ball, and {np.mean(fine):.2%} of calls among fixed balls are ok"
    )
    return most.max() <= 1 and not touched and np.all(fine) and near > 0


def _gap(body, q):
    apart = jnp.linalg.norm(body.centres(q)[:, None] - CENTRES[None], axis=-1)
    return jnp.min(apart - body.radii[:, None] - RADII[None])


def _is_with_the_world(contact):
    links = [name for name in contact[:2] if name.startswith("panda")]
    return len(links) == 1 and links != ["panda_link0"]


def main():
    robot, rng = robots.panda(dynamics=False), np.random.default_rng(0)
    return all([steps(robot, rng), hostile(robot, rng)])
