"""Differential drives and cars: hostile drivers, other simulators, a lap, and the viable states.

`CBFJAX_STEPS` sets the number of hostile steps for each kind in a plain room. A map, where a call
costs over ten times as much, gets a hundredth as many.
"""

import json
import os
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import shapely
from scipy.integrate import cumulative_simpson, solve_ivp
from scipy.ndimage import map_coordinates

import cbfjax as cj
from benchmarks.timing import judge
from cbfjax.constraints import Avoid, Inside

DT, LANES, HOLDS = 0.05, 64, 400
BASE = np.array([0.35 + 0.2j, -0.35 + 0.2j, -0.35 - 0.2j, 0.35 - 0.2j])
DRIVE = {"inputs": cj.Box([-2, -4], [2, 4]), "velocity": cj.Box([-0.4, -2], [1, 2]), "dt": DT}
# CommonRoad's second vehicle, a BMW 320i.
SALOON, WHEELBASE = np.array([3.68 + 0.805j, -0.83 + 0.805j, -0.83 - 0.805j, 3.68 - 0.805j]), 2.579
CAR = {"inputs": cj.Box([-6, -0.4], [3, 0.4]), "velocity": cj.Box(-2, 10), "dt": DT}
ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
LINE = 40 * (1 + 0.18 * np.cos(2 * ANGLES) + 0.08 * np.sin(3 * ANGLES)) * np.exp(1j * ANGLES)
HALF = [(0, 0), (3, 0), (3, 1.225), (3.2, 1.225), (3.2, 0), (6, 0)]
ROOMS = shapely.Polygon(
    HALF + [(x, 3 - y) for x, y in HALF[::-1]], [[(4.4, 1.0), (5.0, 1.3), (4.5, 1.8)]]
)
ROOM = shapely.Polygon([(0, 0), (2.5, 0), (2, 1.8), (0.6, 1.2)])
YARD = shapely.Polygon([(0, 0), (40, 0), (32, 26), (8, 18)])

batch = jax.jit(lambda filt, xs, u_noms: jax.vmap(filt)(xs, u_noms))


def pairs(points):
    return np.stack([points.real, points.imag], axis=-1)


TRACK = shapely.LinearRing(pairs(LINE)).buffer(4.5).simplify(0.15)


def on(floor, system, polygon, limits, **options):
    region = cj.Region.from_polygon(
        floor.exterior.coords, [ring.coords for ring in floor.interiors]
    )
    inside = Inside(cj.Body.footprint(pairs(polygon)), region)
    return cj.design(system, region, **limits, constraints=[inside], **options)


def outlines(polygon, xs):
    corners = (xs[..., :1] + 1j * xs[..., 1:2]) + np.exp(1j * xs[..., 2:3]) * polygon
    return shapely.polygons(pairs(corners))


def held(xs, us, is_car):
    """Four states within each hold, from 16 steps of Simpson's rule."""
    vs = xs[:, 3:] + np.linspace(0, DT, 17)[:, None, None] * us
    turns = vs[..., 0] * np.tan(vs[..., 1]) / WHEELBASE if is_car else vs[..., 1]
    headings = xs[:, 2] + cumulative_simpson(turns, dx=DT / 16, axis=0, initial=0)
    rates = vs[..., :1] * pairs(np.exp(1j * headings))
    places = xs[:, :2] + cumulative_simpson(rates, dx=DT / 16, axis=0, initial=0)
    return np.concatenate([places, headings[..., None], vs], axis=-1)[4::4]


def pursuit(xs, speed=10.0):
    places = xs[:, 0] + 1j * xs[:, 1]
    targets = LINE[(np.abs(places[:, None] - LINE).argmin(axis=1) + 20) % len(LINE)]
    curvatures = -2 * (np.exp(1j * xs[:, 2]) / (targets - places)).imag
    wanted = np.c_[speed + 0 * curvatures, np.arctan(WHEELBASE * curvatures)]
    return np.clip((wanted - xs[:, 3:]) / DT, [-6, -0.4], [3, 0.4])


def reckless(random, is_car, lanes, on_track):
    """New commands about once a second. On the track, half follow it, with wild steering."""
    spread = np.array([[-5, -0.7], [20, 0.7]] if is_car else [[-1, -3], [2, 3]])
    commands = random.uniform(*spread, (lanes, 2))

    def policy(xs):
        anew = random.random((lanes, 1)) < DT
        commands[:] = np.where(anew, random.uniform(*spread, (lanes, 2)), commands)
        u = (commands - xs[:, 3:]) / DT
        if on_track:
            u[::2] = np.where(commands[::2, :1] < 10, pursuit(xs[::2], 20), u[::2])
        return u

    return policy


def hostile(filt, floor, polygon, steps):
    lanes = LANES if steps < 10**6 else 16 * LANES
    is_car, random = isinstance(filt.system, cj.systems.Car), np.random.default_rng(0)
    rounds, speeds = -(-steps // (lanes * HOLDS)), filt.safe_set.velocity
    starts = np.asarray(filt.safe_set.sample(jax.random.key(0), rounds * lanes))
    shapely.prepare(floor)
    batch(filt, starts[:lanes], np.zeros((lanes, 2))).u.block_until_ready()
    counts, nearest, seconds = np.zeros(4, int), np.inf, 0.0
    for xs in starts.reshape(rounds, lanes, 5):
        policy = reckless(random, is_car, lanes, floor is TRACK)
        for hold in range(HOLDS):
            u_noms, start = policy(xs), time.process_time()
            out = jax.device_get(batch(filt, xs, u_noms))
            seconds += time.process_time() - start
            path = held(xs, out.u, is_car)
            shapes, xs, vs = outlines(polygon, path), path[-1], path[..., 3:]
            broken = np.sum(
                (vs < np.asarray(speeds.lower) - 1e-12) | (vs > np.asarray(speeds.upper) + 1e-12)
            )
            broken += np.sum(
                (out.u < np.asarray(filt.inputs.lower)) | (out.u > np.asarray(filt.inputs.upper))
            )
            broken += is_car and np.sum(vs[..., 0] ** 2 * abs(np.tan(vs[..., 1])) / WHEELBASE > 6)
            contacts = np.sum(~shapely.covers(floor, shapes))
            counts += contacts, broken, np.sum(~out.ok), np.sum(out.guard > 0)
            if hold % 20 == 0:
                nearest = min(nearest, shapely.distance(floor.boundary, shapes[-1]).min())
    total = rounds * lanes * HOLDS
    print(
        f"{type(filt.system).__name__}, {total:,} steps: {counts[0]} contacts, {counts[1]} limits "
        f"broken, {counts[2]} calls not ok; the guard acted in {counts[3] / total:.2%}, it came "
        f"within {nearest:.3f} m, and a call took {1e6 * seconds / total:.0f} µs of CPU",
        flush=True,
    )
    return not counts[:3].any()


def on_the_line(count):
    places = np.arange(count) * len(LINE) // count
    return np.c_[
        pairs(LINE[places]), np.angle(LINE[places + 1] - LINE[places]), np.zeros((count, 2))
    ]


def lap(filt):
    """The mean time of a lap from rest, over starts all round the track."""
    xs, turned, times = on_the_line(LANES), np.zeros(LANES), np.zeros(LANES)
    while turned.min() < 2 * np.pi and times.max() < 60:
        us = pursuit(xs) if filt is None else np.asarray(batch(filt, xs, pursuit(xs)).u)
        later = held(xs, us, True)[-1]
        times += DT * (turned < 2 * np.pi)
        turned += np.angle((later[:, 0] + 1j * later[:, 1]) / (xs[:, 0] + 1j * xs[:, 1]))
        xs = later
    return times.mean()


def with_tyre_slip(runs=8):
    """CommonRoad's single-track model, which is unstable in reverse: there its kinematic one."""
    from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
    from vehiclemodels.utils.vehicle_dynamics_ks_cog import vehicle_dynamics_ks_cog
    from vehiclemodels.vehicle_dynamics_st import vehicle_dynamics_st

    world, bmw = cj.Uncertainty(disturbance=[0.2, 0.1]), parameters_vehicle2()
    filt = on(TRACK, cj.systems.Car(WHEELBASE, 0.6, 6.0), SALOON, CAR, uncertainty=world)

    def rates(t, state, u):
        if state[3] < -0.1:
            return [*vehicle_dynamics_ks_cog(state[:5], u, bmw), 0, 0]
        return vehicle_dynamics_st(state, u, bmw)

    xs, policy = on_the_line(runs), reckless(np.random.default_rng(1), True, runs, True)
    middles = xs[:, :2] + bmw.b * pairs(np.exp(1j * xs[:, 2]))
    states, oks, visited = np.c_[middles, xs[:, [4, 3, 2]], np.zeros((runs, 2))], [], []
    for _ in range(HOLDS):
        outs = [filt(x, u) for x, u in zip(xs, policy(xs), strict=True)]
        for state, out in zip(states, outs, strict=True):
            u = np.asarray(out.u)[::-1].tolist()
            state[:] = solve_ivp(rates, (0, DT), state, "LSODA", args=(u,), rtol=1e-6).y[:, -1]
        xs = np.c_[states[:, :2] - bmw.b * pairs(np.exp(1j * states[:, 4])), states[:, [4, 3, 2]]]
        oks, visited = oks + [bool(out.ok) for out in outs], [*visited, xs]
    shapes = outlines(SALOON, visited := np.array(visited))
    contacts, nearest = (
        np.sum(~shapely.covers(TRACK, shapes)),
        shapely.distance(TRACK.boundary, shapes),
    )
    print(
        f"CommonRoad, {len(oks):,} steps at up to {visited[..., 3].max():.1f} m/s: {contacts} "
        f"contacts, within {nearest.min():.2f} m, {np.mean(oks):.1%} of calls ok",
        flush=True,
    )
    return not contacts


def in_ir_sim(steps=4000):
    """Velocity commands from the measured pose. Its Euler steps are the tracking error."""
    import irsim

    centres = [[2.5, -0.5], [2.5, 4.5], [-0.5, 2], [5.5, 2], [3.2, 2.4]]
    sizes = [[7, 1], [7, 1], [1, 6], [1, 6], [0.6, 0.6]]
    robot = {
        "kinematics": {"name": "diff"},
        "shape": {"name": "rectangle", "length": 0.7, "width": 0.4},
        "state": [1, 1, 0],
        "goal": [99, 99, 0],
        "vel_min": [-0.4, -2],
        "vel_max": [1, 2],
    }
    boxes = [
        {"shape": {"name": "rectangle", "length": length, "width": width}, "state": [*centre, 0]}
        for centre, (length, width) in zip(centres, sizes, strict=True)
    ]
    world = {"height": 4, "width": 5, "step_time": DT, "collision_mode": "stop"}
    avoid = Avoid(cj.Body.footprint(pairs(BASE)), cj.Obstacles.boxes(centres, np.array(sizes) / 2))
    room = cj.Region.box([0, 0], [5, 4])
    filt = cj.design(cj.systems.DifferentialDrive(), room, **DRIVE, constraints=[avoid])
    guard, random = cj.SetpointFilter(filt, tracking_error=0.02), np.random.default_rng(2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "world.yaml")
        path.write_text(json.dumps({"world": world, "robot": [robot], "obstacle": boxes}))
        env = irsim.make(str(path), display=False, disable_all_plot=True, log_level="ERROR")
    walls = shapely.union_all([one.geometry for one in env.obstacle_list])
    sent, oks, gaps, travelled = np.zeros(2), [], [], 0.0
    for command in np.repeat(random.uniform([-1, -2], [2, 2], (steps // 25, 2)), 25, axis=0):
        out = guard(np.append(env.robot.state[:3], sent), velocity=command)
        sent = np.asarray(out.x)[3:]
        env.step(sent[:, None])
        oks.append(bool(out.ok))
        gaps.append(0.0 if env.robot.collision else env.robot.geometry.distance(walls))
        travelled += abs(sent[0]) * DT
    print(
        f"IR-SIM, {steps:,} steps over {travelled:.0f} m: {gaps.count(0)} contacts, within "
        f"{min(gaps):.3f} m, {np.mean(oks):.1%} of calls ok",
        flush=True,
    )
    return min(gaps) > 0


def viable_share(side=4.0, count=20_000):
    """Against value iteration for the distance that the true polygon needs from one wall.

    A viable state of the room is viable for each wall alone, so the share is a lower bound.
    """
    grid = np.radians(np.arange(360)), np.linspace(-0.4, 1, 15), np.linspace(-2, 2, 21)
    (heading, v, w), index = np.meshgrid(*grid, indexing="ij"), np.indices((360, 15, 21))
    needed = reach = np.max((np.exp(1j * heading[..., None]) * BASE).real, axis=-1)

    def read(values, heading, *places):
        closed = np.concatenate([values, values[:1]])
        return map_coordinates(
            closed, [np.degrees(heading) % 360, *places], order=1, mode="nearest"
        )

    for _ in range(20):  # holds, which is twice what the longest stop takes
        options = []
        for a, b in np.indices((3, 3)).reshape(2, -1).T - 1:
            i, j = np.clip(index[1] + a, 0, 14), np.clip(index[2] + b, 0, 20)
            turn = DT * (w + grid[2][j]) / 2
            gained = DT * (v + grid[1][i]) / 2 * np.cos(heading + turn / 2)
            options.append(gained + read(needed, heading + turn, i, j))
        needed = np.maximum(reach, np.min(options, axis=0))
    bounds = [0, 0, -np.pi, -0.4, -2], [side, side, np.pi, 1, 2]
    xs, viable = np.random.default_rng(0).uniform(*bounds, (count, 5)), np.ones(count, bool)
    for wall, room in enumerate([side - xs[:, 0], side - xs[:, 1], xs[:, 0], xs[:, 1]]):
        places = (xs[:, 3] + 0.4) / 0.1, (xs[:, 4] + 2) / 0.2
        viable &= room >= read(needed, xs[:, 2] - wall * np.pi / 2, *places)
    filt = on(shapely.box(0, 0, side, side), cj.systems.DifferentialDrive(), BASE, DRIVE)
    safe = np.asarray(jax.vmap(filt.safe_set.barrier)(xs)) >= 0
    print(f"In a {side:g} m room, {safe.sum() / viable.sum():.1%} of the viable states are safe")
    return not np.any(safe & ~viable)


def main():
    steps = int(float(os.environ.get("CBFJAX_STEPS", "1e7")))
    drive, saloon = cj.systems.DifferentialDrive(), cj.systems.Car(WHEELBASE, 0.6, 6.0)
    car = on(TRACK, saloon, SALOON, CAR)
    met = [
        hostile(on(ROOM, drive, BASE, DRIVE), ROOM, BASE, steps),
        hostile(on(YARD, saloon, SALOON, CAR), YARD, SALOON, steps),
        hostile(on(ROOMS, drive, BASE, DRIVE), ROOMS, BASE, steps // 100),
        hostile(car, TRACK, SALOON, steps // 100),
        judge("a lap's time over the unfiltered one", lap(car) / lap(None), most=1.05),
    ]
    return all([*met, viable_share(), in_ir_sim(), with_tyre_slip()])
