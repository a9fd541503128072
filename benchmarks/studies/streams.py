"""SetpointFilter on imperfect streams: a Panda's demonstration, just above a table."""

import jax
import numpy as np
import pinocchio

import cbfjax as cj
from benchmarks import robots
from cbfjax._scenario.sources import installed_file

ACCELERATION = np.array([15, 7.5, 10, 12.5, 15, 20, 20, 1.0])
NOISE, SEAM, COUNT = np.radians([0.05, 1.0, 360 / 4096])
CLEARANCE, MOST = 0.0126, 0.002
LEG, CHUNK, SETTLING = 1.5, 50, 9  # seconds between two poses; samples at 30 Hz
ARM = np.arange(8) < 7
# Home, above the cube, down, closed, up, across, down, open, home.
POSES = np.array(
    [
        [0.0, -0.5, 0, -2.2, 0, 1.7, 0.8, 0.035],
        [0.5, 0.0, 0, -2.2, 0, 2.2, 1.3, 0.035],
        [0.5, 0.4, 0, -2.2, 0, 2.6, 1.3, 0.035],
        [0.5, 0.4, 0, -2.2, 0, 2.6, 1.3, 0.015],
        [0.5, 0.0, 0, -2.2, 0, 2.2, 1.3, 0.015],
        [-0.3, 0.0, -0.2, -2.2, 0.1, 2.2, 0.3, 0.015],
        [-0.3, 0.35, -0.2, -2.2, 0.1, 2.55, 0.3, 0.015],
        [-0.3, 0.35, -0.2, -2.2, 0.1, 2.55, 0.3, 0.035],
        [0.0, -0.5, 0, -2.2, 0, 1.7, 0.8, 0.035],
    ]
)


def demonstration(rate):
    """Positions and velocities, with the least jerk between each two poses."""
    legs = np.arange(round(rate * LEG * (len(POSES) - 1))) / (rate * LEG)
    first, s = legs.astype(int), legs[:, None] % 1
    steps = np.diff(POSES, axis=0)[first]
    shares, paces = 10 * s**3 - 15 * s**4 + 6 * s**5, 30 * s**2 * (1 - s) ** 2 / LEG
    return POSES[first] + shares * steps, paces * steps


def tool_path(qs):
    """By Pinocchio."""
    model = pinocchio.buildModelFromUrdf(str(installed_file(robots.PANDA)))
    data, frame, path = model.createData(), model.getFrameId("panda_hand_tcp"), []
    for q in qs:
        pinocchio.framesForwardKinematics(model, data, np.r_[q, q[-1]])
        path.append(data.oMf[frame].translation.copy())
    return np.array(path)


def apart(first, second):
    return np.linalg.norm(tool_path(first) - tool_path(second), axis=1)


@jax.jit
def _follow(guard, x, targets, velocities):
    def step(x, command):
        out = guard(x, position=command[0], velocity=command[1])
        return out.x, (out.x[:8], out.ok)

    return jax.lax.scan(step, x, (targets, velocities))[1]


def follow(guard, targets, velocities=None):
    qs, ok = _follow(guard, np.r_[targets[0], np.zeros(8)], targets, velocities)
    assert ok.all()
    return np.asarray(qs)


def guard_at(robot, rate, table):
    above = cj.Region.from_halfspaces([[0, 0, 1]], [-table], allow_unbounded=True)
    limits = {"inputs": cj.Box(-ACCELERATION, ACCELERATION), "velocity": robot.velocity}
    constraints = [cj.constraints.Inside(robot.body, above)]
    filt = cj.design(robot, robot.region, **limits, dt=1 / rate, constraints=constraints)
    return cj.SetpointFilter(filt)


def shown(name, errors):
    rms = np.sqrt(np.mean(errors**2))
    print(
        f"{name}: the tool is off by {1e3 * errors.max():.2f} mm at most, and {1e3 * rms:.2f} rms; "
        f"{np.mean(errors <= MOST):.1%} of the samples are within 2 mm"
    )
    return errors.max()


def imperfect(guard, rng):
    """The errors from the targets that were given, over ten draws."""
    clean, speeds = demonstration(30)
    rounded = np.where(ARM, np.round(clean / COUNT) * COUNT, clean)
    worst = [shown("rounded to 4,096 counts", apart(follow(guard, rounded), rounded))]
    noisy = [clean + ARM * rng.normal(0, NOISE, clean.shape) for _ in range(10)]
    sent = [follow(guard, one) for one in noisy]
    shown("the noisy targets, from the clean ones", np.hstack([apart(q, clean) for q in noisy]))
    shown("noise, from the clean targets", np.hstack([apart(q, clean) for q in sent]))
    worst.append(shown("noise", np.hstack(list(map(apart, sent, noisy)))))
    fed = [apart(follow(guard, one, speeds), clean) for one in noisy]
    shown("noise with the velocity, from the clean targets", np.hstack(fed))

    samples, settled, shares = np.arange(len(clean)), [], []
    for _ in range(10):
        signs = rng.choice([-1, 1], 8) * ARM
        targets = clean + SEAM * signs * (samples // CHUNK % 2)[:, None]
        sent = follow(guard, targets)
        settled.append(apart(sent, targets)[samples % CHUNK >= SETTLING])
        shares.append(np.abs(sent - targets).max() / SEAM)
    print(f"1° seams on every joint: a joint is off by {max(shares):.2f}° at most")
    worst.append(shown(f"{SETTLING / 30:.1f} s after a seam", np.hstack(settled)))
    return max(worst) <= MOST and max(shares) <= 1


def main():
    files = installed_file(robots.PANDA), installed_file(robots.PANDA_SRDF)
    robot = cj.systems.from_urdf(files[0], srdf=files[1], dynamics=False)
    body, (clean, _) = robot.body, demonstration(30)
    heights = np.asarray(jax.vmap(body.centres)(clean))[..., 2] - np.asarray(body.radii)
    lowest = np.delete(heights, body.fixed, axis=1).min()

    guard = guard_at(robot, 30, lowest - CLEARANCE)
    print(guard.filter.safe_set)
    near = shown("12.6 mm above the table", apart(follow(guard, clean), clean))
    # Seams of 1° would put the targets themselves into that table.
    is_followed = imperfect(guard_at(robot, 30, lowest - 0.05), np.random.default_rng(0))

    times = np.arange(8 * len(clean)) / 8
    fine = np.stack([np.interp(times, np.arange(len(clean)), one) for one in clean.T], axis=1)
    sent = follow(guard_at(robot, 240, lowest - CLEARANCE), fine)
    upsampled = shown("upsampled to 240 Hz", apart(sent, fine))
    return is_followed and max(near, upsampled) <= MOST
