"""A chunk that is too fast against TOPP-RA, and the time of a compiled call for the whole Panda."""

import time

import numpy as np
import toppra
from scipy.interpolate import BSpline

import cbfjax as cj
from benchmarks.robots import panda
from benchmarks.timing import judge

RATE, PUSH = 30.0, np.array([15, 7.5, 10, 12.5, 15, 20, 20])  # the Panda's own limits, in rad/s²


def quickest(points, top):
    """TOPP-RA's time on the same spline, less a tenth of a point at each end, where it is still."""
    padded = np.r_[[points[0]] * 2, points, [points[-1]] * 2]
    spline, end = BSpline(np.arange(len(padded) + 4.0) - 3, padded, 3), len(padded) - 3
    limits = [
        toppra.constraint.JointVelocityConstraint(np.c_[-top, top]),
        toppra.constraint.JointAccelerationConstraint(np.c_[-PUSH, PUSH]),
    ]
    shares = np.linspace(0, 1, 10 * end)
    path = toppra.SplineInterpolator(shares, spline(0.1 + shares * (end - 0.2)))
    for count in 2000, 1500, 1000:  # Its solver gives up on some grids.
        grid = np.linspace(0, 1, count)
        rates = toppra.algorithm.TOPPRA(limits, path, grid).compute_parameterization(0, 0)[1]
        if rates is not None:
            return np.sum(2 * np.diff(grid) / (rates[1:] + rates[:-1]))
    raise RuntimeError("TOPP-RA found no timing.")


def too_fast(rng, lower, upper):
    """A curve, a line at an even pace, a smooth move, and a jump: each ends within the limits."""
    ends, count = rng.uniform(lower, upper, (4, len(lower))), int(rng.integers(8, 20))
    t = np.linspace(0, 1, count)[:, None]
    curve = (1 - t) ** 3 * ends[0] + 3 * t * (1 - t) * ((1 - t) * ends[1] + t * ends[2])
    line = ends[0] + t * (ends[1] - ends[0])
    smooth = ends[0] + t**3 * (10 - 15 * t + 6 * t**2) * (ends[1] - ends[0])
    return dict(curve=curve + t**3 * ends[3], line=line, smooth=smooth, jump=ends[:2])


def follower_of(robot, dt, constraints=()):
    limits = dict(inputs=cj.Box(-PUSH, PUSH), velocity=robot.velocity, constraints=constraints)
    return cj.ChunkFilter(cj.design(robot, robot.region, **limits, dt=dt, rule="bounded"), RATE)


def against_toppra(robot, dt):
    step, rng = cj.compile(follower_of(robot, dt)), np.random.default_rng(0)
    (lower, upper), top, ratios = robot.region.bounds, np.asarray(robot.velocity.upper), {}
    for _ in range(25):
        for kind, chunk in too_fast(rng, lower + 0.1, upper - 0.1).items():
            out = step(step.submit(step.start(np.r_[chunk[0], np.zeros(7)]), chunk))
            xs = [out.x]
            while out.remaining:
                xs.append((out := step(out.state)).x)
                assert out.ok and len(xs) < 60 / dt
            speeds = np.array(xs)[:, 7:]
            assert (abs(speeds) <= top).all() and (abs(np.diff(speeds, axis=0)) <= PUSH * dt).all()
            ratios.setdefault(kind, []).append(len(xs) * dt / quickest(chunk, top))
    for kind, own in ratios.items():
        print(f"  dt = {dt:.3g}, {kind}: {np.mean(own):.3f} on average, {max(own):.3f} at worst")
    return judge(
        f"the worst time over TOPP-RA's at dt = {dt:.3g}", max(map(max, ratios.values())), most=1.15
    )


def call_time(robot, dt):
    """Above a table, among three balls and a person's arm, and clear of itself."""
    body, rng = robot.body, np.random.default_rng(0)
    above = cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)
    balls = cj.Obstacles([[0.55, 0.3, 0.35], [0.3, -0.45, 0.7], [-0.4, 0.35, 0.5]], 0.1)
    kinds = cj.constraints
    constraints = [kinds.Inside(body, above), kinds.Avoid(body, balls), kinds.SelfCollision(body)]
    person = cj.Obstacles.capsules([[0.8, -0.2, 0.4]], [[1.1, -0.3, 0.5]], 0.06, speed=1.6)
    step = cj.compile(follower_of(robot, dt, constraints), obstacles=person)
    seen = {name: np.asarray(getattr(person, name)) for name in ("centres", "radii", "speed")}
    seen |= dict(half_sizes=np.asarray(person.half_sizes), rotations=np.asarray(person.rotations))
    x, calls, submissions, paces = np.r_[robot.home, np.zeros(7)], [], [], []
    state = step.start(x)
    for _ in range(400):
        goal = robot.home + rng.normal(0, 0.6, 7)
        chunk = np.linspace(x[:7], goal, 32) + rng.normal(0, np.radians(0.05), (32, 7))
        start = time.perf_counter()
        state = step.submit(state, chunk)
        submissions.append(time.perf_counter() - start)
        for _ in range(round(0.5 / dt)):
            start = time.perf_counter()
            out = step(state, seen)
            calls.append(time.perf_counter() - start)
            state, x = out.state, out.x
            paces.append((out.speed, out.ok))
    median, tail = 1e3 * np.percentile(calls, [50, 99])
    pace, ok = np.mean(paces, axis=0)
    print(f"  dt = {dt:.3g}: 99th percentile {tail:.3f} ms; mean pace {pace:.2f}; {ok:.2%} ok")
    print(f"  a submission takes {1e3 * np.median(submissions):.3f} ms")
    return judge(f"a compiled call at dt = {dt:.3g}, in ms", median, most=0.3)


def main():
    toppra.setup_logging("CRITICAL")
    robot = panda(dynamics=False)
    return all([f(robot, dt) for f in (call_time, against_toppra) for dt in (1 / 30, 0.004)])
