"""SetpointFilter on the Panda's joints: against Ruckig, and with a servo arm in MuJoCo."""

import jax
import mujoco
import numpy as np
import ruckig

import cbfjax as cj
from benchmarks import robots

DT, STEPS, TRACKING_ERROR = 0.004, 1000, 0.03
ACCELERATION = np.array([15, 7.5, 10, 12.5, 15, 20, 20]) / 2
MOST_TIME = 1.15  # of Ruckig's


@jax.jit
def _follow(guard, x, targets):
    def step(x, target):
        out = guard(x, position=target)
        return out.x, (out.x, out.ok)

    return jax.lax.scan(step, x, targets)[1]


def follow(guard, x, targets):
    """The positions and velocities of the set-points."""
    xs, ok = _follow(guard, x, np.broadcast_to(targets, (STEPS, len(x) // 2)))
    assert ok.all()
    return np.hsplit(np.asarray(xs), 2)


def at_rest(q):
    return np.r_[q, 0 * q]


def ruckig_time(start, target, speed, acceleration, jerk=np.inf):
    wanted, trajectory = ruckig.InputParameter(len(start)), ruckig.Trajectory(len(start))
    wanted.current_position, wanted.target_position = list(start), list(target)
    wanted.max_velocity, wanted.max_acceleration = list(speed), list(acceleration)
    wanted.max_jerk = list(np.broadcast_to(jerk, len(start)))
    ruckig.Ruckig(len(start)).calculate(wanted, trajectory)
    return trajectory.duration


def smooth(guard, lower, upper, rng):
    t, middle = DT * np.arange(1, STEPS + 1)[:, None], (lower + upper) / 2
    stream = middle + 0.4 * (1 - np.cos(rng.uniform(1, 2.5, 7) * t))
    change = np.abs(follow(guard, at_rest(middle), stream)[0] - stream).max()
    print(f"a smooth stream is changed by {change:.1e} rad at most")
    return change < np.abs(np.diff(stream, 2, axis=0)).max() / 2


def steps(guard, lower, upper, speed, rng):
    ratios, overshoots = [], []
    for share in np.geomspace(0.01, 1, 100):
        start, far = rng.uniform(lower, upper, (2, 7))
        target = start + share * (far - start)
        q, v = follow(guard, at_rest(start), target)
        moving = np.flatnonzero(np.abs(np.hstack([q - target, v])).max(axis=1) > 1e-9)
        ratios.append(DT * (moving[-1] + 2) / ruckig_time(start, target, speed, ACCELERATION))
        overshoots.append(np.max((q - target) * np.sign(target - start), axis=0))
    print(
        f"100 steps take {np.median(ratios):.3f} of Ruckig's time, and {max(ratios):.3f} at most; "
        f"joints overshoot by {np.max(overshoots):.1e} rad at most"
    )
    return max(ratios) <= MOST_TIME and np.max(overshoots) < 1e-12


def outside(guard, lower, upper, rng):
    misses = []
    for target in rng.normal(0, 5, (20, 7)):
        q, v = follow(guard, at_rest((lower + upper) / 2), target)
        misses.append(np.abs(np.r_[q[-1] - np.clip(target, lower, upper), v[-1]]).max())
    print(f"20 targets outside end within {max(misses):.1e} of rest at the nearest margin")
    return max(misses) < 1e-6


def servo(model, start, qs, vs):
    """Where the arm goes under joint servos that know gravity, and have its torque limits."""
    data, torque, path = mujoco.MjData(model), np.array([87.0] * 4 + [12.0] * 3), []
    stiffness, damping = np.array([[4500] * 4 + [2000] * 3, [300] * 4 + [30] * 3], float)
    data.qpos = start
    for q, v in zip(qs, vs, strict=True):
        for _ in range(round(DT / model.opt.timestep)):
            wanted = stiffness * (q - data.qpos) + damping * (v - data.qvel) + data.qfrc_bias
            data.qfrc_applied = np.clip(wanted, -torque, torque)
            mujoco.mj_step(model, data)
        path.append(data.qpos.copy())
    return np.array(path)


def in_mujoco(guard, robot, rng):
    model, (lower, upper) = robots.panda_in_mujoco(), robot.region.bounds
    model.opt.timestep, model.dof_armature = 0.001, 0.1
    targets = np.repeat(rng.normal(0, 5, (30, 7)), STEPS // 2, axis=0)
    x, parts = at_rest(robot.home), []
    for chunk in targets.reshape(-1, STEPS, 7):
        parts.append(np.hstack(follow(guard, x, chunk)))
        x = parts[-1][-1]
    qs, vs = np.hsplit(np.vstack(parts), 2)
    paths = servo(model, robot.home, qs, vs), servo(model, robot.home, targets, 0 * targets)
    room, without = (np.minimum(path - lower, upper - path).min() for path in paths)
    error = np.abs(paths[0] - qs).max()
    print(
        f"in MuJoCo, 60 s of hostile targets leave {room:.3f} rad to the limits ({without:.1f} "
        f"without the filter); the tracking error is {error:.3f} of the stated {TRACKING_ERROR}"
    )
    return without < 0 < room < 2 * TRACKING_ERROR and error < TRACKING_ERROR


def main():
    robot, rng = robots.panda(dynamics=False), np.random.default_rng(0)
    limits = {"inputs": cj.Box(-ACCELERATION, ACCELERATION), "velocity": robot.velocity}
    filt = cj.design(cj.systems.DoubleIntegrator(7), robot.region, **limits, dt=DT, rule="bounded")
    guard = cj.SetpointFilter(filt, TRACKING_ERROR)
    margin = TRACKING_ERROR + float(filt.safe_set.epsilon / filt.safe_set.gamma)
    lower, upper = robot.region.bounds[0] + margin, robot.region.bounds[1] - margin
    results = [
        smooth(guard, lower, upper, rng),
        steps(guard, lower, upper, np.asarray(robot.velocity.upper), rng),
        outside(guard, lower, upper, rng),
        in_mujoco(guard, robot, rng),
    ]
    return all(results)
