"""A fixed-wing aircraft in geofences: on a fine NumPy plant, and as a Cessna 172 in JSBSim."""

import contextlib
import math
import tempfile
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import shapely

import cbfjax as cj
from benchmarks.studies import maps
from benchmarks.timing import in_blocks

DT, FINER = 0.1, 10
FLOOR, CEILING = 30.0, 120.0
BOX = shapely.box(0, 0, 600, 400)
WIND = (4.0, -3.0)
ROUGH = cj.Uncertainty(disturbance=[0.2, 0.1, 0.3], delay=0.2)

calls = jax.jit(
    lambda filt, xs, us, pending: jax.vmap(_call, (None, 0, 0, 0))(filt, xs, us, pending)
)
_barriers = jax.jit(lambda filt, xs: jax.vmap(filt.safe_set.barrier)(xs))


def _call(filt, x, u, pending):
    return filt(x, u, pending=pending if len(pending) else None)


def rates(plane, x, u):
    """The equations of flight, written apart from the package's. x and u may be batches."""
    _, _, _, heading, airspeed, bank, climb = x.T
    wind, lift = np.asarray(plane.wind), float(plane.gravity) + u.T[2]
    east, north = airspeed * np.cos(heading) + wind[0], airspeed * np.sin(heading) + wind[1]
    return np.array([east, north, climb, lift * np.tan(bank) / airspeed, *u.T]).T


def hold(plane, x, u, dt=DT):
    """The states at the end of each of `FINER` Runge-Kutta steps."""
    path, h = [], dt / FINER
    for _ in range(FINER):
        a = rates(plane, x, u)
        b = rates(plane, x + h / 2 * a, u)
        c = rates(plane, x + h / 2 * b, u)
        path.append(x := x + h / 6 * (a + 2 * b + 2 * c + rates(plane, x + h * c, u)))
    return np.array(path)


def limits_of(plane):
    """(least, most) of (airspeed, bank, climb rate), and then of the inputs."""
    bank, roll = float(plane.bank), float(plane.roll_rate)
    states = np.array([plane.airspeed, (-bank, bank), plane.climb], float).T
    return states, np.array([plane.airspeed_rate, (-roll, roll), plane.vertical_acceleration]).T


class Pilots:
    """Each changes now and then between three attacks: to fly at the nearest wall, to fly at a far
    point that may lie beyond a keep-out, and to hold the stick in a corner."""

    def __init__(self, plane, shape, count, rng, dt=DT):
        self.plane, self.edge, self.rng = plane, shape.boundary, rng
        self.box, self.inputs = np.reshape(shape.bounds, (2, 2)), limits_of(plane)[1]
        self.chance = dt / 10 ** rng.uniform(-0.7, 1.8, count)
        self.attack, self.stick = np.zeros(count, int), np.zeros((count, 3))
        self.goal, self.calls = np.zeros((count, 2)), 0

    def __call__(self, xs):
        rng, plane, size = self.rng, self.plane, self.box[1] - self.box[0]
        new = (rng.random(len(xs)) < self.chance) | (self.calls == 0)
        self.attack[new] = rng.integers(3, size=new.sum())
        self.stick[new] = np.where(rng.random((new.sum(), 3)) < 0.5, *self.inputs)
        self.goal[new] = rng.uniform(self.box[0] - size, self.box[1] + size, (new.sum(), 2))
        near = (self.attack == 0) & (new | (self.calls % 10 == 0))
        lines = shapely.shortest_line(shapely.points(xs[near, :2]), self.edge)
        here, wall = shapely.get_coordinates(lines).reshape(-1, 2, 2).transpose(1, 0, 2)
        self.goal[near] = here + 1e3 * (wall - here)
        self.calls += 1
        way, ground = self.goal - xs[:, :2], rates(plane, xs, 0 * self.stick)[:, :2]
        error = np.angle((way @ [1, 1j]) / (ground @ [1, 1j]))
        roll = 3 * (np.clip(2 * error, -1, 1) * 1.2 * float(plane.bank) - xs[:, 5])
        u = self.stick.copy()
        u[:, 1] = np.where(self.attack < 2, roll, u[:, 1])
        return np.clip(u, *self.inputs)


def safe_starts(filt, plane, count, rng, calm=False):
    """Anywhere in the safe set, or if `calm`, in level flight with room for a delay."""
    (lower, upper), states, found = filt.safe_set.region.bounds, limits_of(plane)[0], []
    for _ in range(100):
        xs = rng.uniform([*lower, -50, *states[0]], [*upper, 50, *states[1]], (512, 7))
        if calm:
            xs[:, 4:] = states[:, 0].mean(), 0, 0
        is_safe = np.asarray(_barriers(filt, xs)) > 0
        if calm:
            is_safe &= np.asarray(_barriers(filt, xs + rates(plane, xs, 0 * xs[:, :3]))) > 0
        if len(found := [*found, *xs[is_safe]]) >= count:
            return np.array(found[:count])
    raise RuntimeError("Too few states are safe.")


class Flights(NamedTuple):
    calls: int
    not_ok: int
    broken: int  # flights that left the fence or broke any other limit
    nearest: float  # to a wall of the fence
    changed: float  # the share of commands


def _one_by_one(step, xs, us, pending):
    outs = [_call(step, *one) for one in zip(xs, us, pending, strict=True)]
    return SimpleNamespace(u=[out.u for out in outs], ok=[out.ok for out in outs])


def hostile_flights(
    filt, shape, runs, steps, world=None, filtered=True, dtype=float, seed=0, compiled=False
):
    """`compiled` calls are quicker than a batch, and take longer to compile."""
    call, subject = (_one_by_one, cj.compile(filt)) if compiled else (calls, filt)
    rng, plane = np.random.default_rng(seed), filt.system
    (states, inputs), (lower, upper) = limits_of(plane), filt.safe_set.region.bounds
    delay = 0 if world is None else round(world.delay / DT)
    bound = np.zeros(3) if world is None else np.asarray(world.disturbance)
    xs = safe_starts(filt, plane, runs, rng, calm=delay > 0)
    pilots, queue = Pilots(plane, shape, runs, rng), np.zeros((runs, delay, 3))
    pushes, flips = bound * rng.choice([-1, 1], (runs, 3)), 10 ** rng.uniform(-3, -0.5, (runs, 1))
    least, most = np.array([lower[2], *states[0]]), np.array([upper[2], *states[1]])
    broken, not_ok, changed, nearest, track = np.zeros(runs, bool), 0, 0, np.inf, [xs[None, :, :2]]
    shapely.prepare(shape)
    for step in range(1, steps + 1):
        us = wanted = pilots(xs)
        if filtered:
            out = call(subject, *(one.astype(dtype) for one in (xs, wanted, queue)))
            us, not_ok = np.asarray(out.u, float), not_ok + int(np.sum(~np.asarray(out.ok)))
            changed += np.sum(np.abs(us - wanted).max(axis=1) > 1e-4)
        queue = np.concatenate([queue, us[:, None]], axis=1)
        pushes = np.where(rng.random((runs, 3)) < flips, -pushes, pushes)
        path = hold(plane, xs, queue[:, 0] + pushes)
        xs, queue, others = path[-1], queue[:, 1:], path[..., [2, 4, 5, 6]]
        broken |= ~np.all((others >= least) & (others <= most), axis=(0, 2))
        broken |= ~np.all((us >= inputs[0] - 1e-6) & (us <= inputs[1] + 1e-6), axis=1)
        track.append(path[..., :2])
        if step % 50 == 0 or step == steps:
            lines = shapely.linestrings(np.concatenate(track).transpose(1, 0, 2))
            broken |= ~shapely.covers(shape, lines)
            nearest = min(nearest, shapely.distance(lines, shape.boundary).min())
            track = [xs[None, :, :2]]
    return Flights(runs * steps, not_ok, int(broken.sum()), nearest, changed / (runs * steps))


def region_of(shape):
    holes = [ring.coords for ring in shape.interiors]
    return cj.Region.from_polygon(shape.exterior.coords, holes)


def in_fences(steps=2000):
    box = "a box", cj.Region.box(*np.reshape(BOX.bounds, (2, 2))), BOX
    cases = [(*box, WIND, None, 500), (*box, (0, 0), None, 150), (*box, WIND, ROUGH, 100)]
    if maps.FOLDER.is_dir():
        plan, campus = (
            (name, *maps.load(maps.FOLDER / name))
            for name in ("px4_geofence_avoid.plan", "ubc_campus_boundary.geojson")
        )
        cases += [(*plan, WIND, None, 75), (*plan, (0, 0), None, 50), (*campus, (-6, 8), None, 25)]
    met = True
    for name, region, shape, wind, world, runs in cases:
        plane = cj.systems.FixedWing(wind=wind)
        filt = cj.design(plane, region.extrude(FLOOR, CEILING), dt=DT, uncertainty=world)
        got = hostile_flights(filt, shape, runs, steps, world, compiled=True)
        bare = hostile_flights(filt, shape, 64, 600, world, filtered=False)
        print(
            f"{name}, wind {np.hypot(*wind):g} m/s{', disturbed and delayed' * bool(world)}: "
            f"{got.not_ok} of {got.calls:,} calls are not ok, and {got.broken} of {runs} flights "
            f"break a limit ({bare.broken} of 64 unfiltered); {got.changed:.0%} of commands are "
            f"changed, and the nearest wall is {got.nearest:.2f} m away",
            flush=True,
        )
        met &= not got.not_ok and not got.broken
    return met


def along_the_fence(plane, gap, eastward, airspeed):
    """Level flight beside the south wall of the box, with the nose turned into the wind."""
    crab = math.asin(-float(plane.wind[1]) / airspeed)
    return np.array([300, gap, 75, crab if eastward else np.pi - crab, airspeed, 0, 0])


def freedom_and_speed():
    met, gaps, fence = True, np.arange(0.1, 20, 0.1), region_of(BOX).extrude(FLOOR, CEILING)
    for wind, world in ((0, 0), None), (WIND, None), (WIND, ROUGH):
        plane = cj.systems.FixedWing(wind=wind)
        filt, needed = cj.design(plane, fence, dt=DT, uncertainty=world), 0.0
        pending = np.zeros((len(gaps), round(world.delay / DT) if world else 0, 3))
        for eastward in True, False:
            for airspeed in 16, 20, 24:
                xs = np.array([along_the_fence(plane, gap, eastward, airspeed) for gap in gaps])
                out = calls(filt, xs, 0 * xs[:, :3], pending)
                touched = ~np.asarray(out.ok) | (np.abs(out.u).max(axis=1) > 1e-9)
                needed = max(needed, gaps[touched].max() + 0.1)
        print(
            f"wind {np.hypot(*wind):g} m/s{', disturbed and delayed' * bool(world)}: level flight "
            f"either way along a fence is unchanged from {needed:.1f} m inside it"
        )
        met &= needed <= 5 or world is not None
    filt, rng = cj.design(plane, fence, dt=DT), np.random.default_rng(0)
    step, xs = cj.compile(filt), safe_starts(filt, plane, 16, rng)
    pilots, made = Pilots(plane, BOX, len(xs), rng), []
    for _ in range(300):
        made += (now := list(zip(xs, pilots(xs), strict=True)))
        xs = hold(plane, xs, np.array([step(*one).u for one in now]))[-1]
    in_blocks({"a call, in hostile flight": step}, made, 3)
    cruise = np.array([300, 200, 75, 0, 20, 0, 0.0]), np.zeros(3)
    in_blocks({"a call, far from any limit": step}, [cruise] * 1000, 3)
    return met


FOOT, CESSNA_DT = 0.3048, 0.2
RANGE = shapely.Polygon(
    [(0, 0), (6000, 0), (6000, 2500), (4000, 5000), (0, 5000)],
    [[(2200, 2000), (3000, 1900), (3100, 2700), (2400, 2900)]],
)
HEIGHTS = 300.0, 900.0
BOUND = 2.0  # times the worst error of one flight, since other flights are worse


def cessna_model():
    """What a Cessna 172 has the power to follow, all at once."""
    return cj.systems.FixedWing(
        airspeed=(38, 46),
        bank=0.6,
        roll_rate=0.25,
        climb=1.5,
        airspeed_rate=0.4,
        vertical_acceleration=0.6,
        wind=(6, -5),
    )


class Cessna:
    """JSBSim's c172p under an autopilot that holds an airspeed, a bank and a climb rate.

    The filter's input moves those three set-points, and they stand for them in its state. The
    position and the heading, which is that of the velocity through the air, are measured.
    """

    RATE = 60  # of JSBSim and of the autopilot, in Hz

    def __init__(self, plane, x, folder):
        import jsbsim

        jsbsim.FGJSBBase().debug_lvl = 0
        self.fdm = fdm = jsbsim.FGFDMExec(None)
        fdm.set_output_path(folder)
        fdm.load_model("c172p")  # unlike c172x, it has no <input> that would open a socket
        fdm.disable_output()
        fdm.set_dt(1 / self.RATE)
        fdm["ic/h-sl-ft"], fdm["ic/vt-fps"] = x[2] / FOOT, x[4] / FOOT
        fdm["ic/psi-true-rad"] = (np.pi / 2 - x[3]) % (2 * np.pi)
        fdm.run_ic()
        fdm["propulsion/set-running"], fdm["fcs/mixture-cmd-norm"] = -1, 0.9
        self.wind, self.gravity = np.asarray(plane.wind).tolist(), float(plane.gravity)
        self.wanted, self.sums, self.heading = list(x[4:]), [0.6, 0, 0, 0], x[3]
        self.origin = np.zeros(2)
        for share in np.minimum(np.arange(1, 41) / 20, 1):  # the wind rises, and it settles
            fdm["atmosphere/wind-east-fps"] = share * self.wind[0] / FOOT
            fdm["atmosphere/wind-north-fps"] = share * self.wind[1] / FOOT
            self.fly(np.zeros(3), 1)
        self.origin = x[:2] - self.measured()[:2]

    def _through_air(self):
        fdm = self.fdm
        east = FOOT * (fdm["velocities/v-east-fps"] - fdm["atmosphere/wind-east-fps"])
        return complex(
            east, FOOT * (fdm["velocities/v-north-fps"] - fdm["atmosphere/wind-north-fps"])
        )

    def _place(self):
        """At the equator, with the two radii of curvature of WGS 84."""
        fdm = self.fdm
        east = self.origin[0] + 6378137 * fdm["position/long-gc-rad"]
        north = self.origin[1] + 6335439 * fdm["position/lat-geod-rad"]
        return east, north, fdm["position/h-sl-meters"]

    def measured(self):
        air, fdm = self._through_air(), self.fdm
        self.heading += np.angle(air * np.exp(-1j * self.heading))
        bank, climb = -fdm["attitude/phi-rad"], FOOT * fdm["velocities/h-dot-fps"]
        return np.array([*self._place(), self.heading, abs(air), bank, climb])

    def state(self):
        return np.array([*self.measured()[:4], *self.wanted])

    def fly(self, u, seconds=CESSNA_DT):
        """Hold the input, and return the position after each of JSBSim's steps."""
        fdm, h, sums, u, track = self.fdm, 1 / self.RATE, self.sums, list(map(float, u)), []
        for _ in range(round(seconds * self.RATE)):
            self.wanted = [one + h * rate for one, rate in zip(self.wanted, u, strict=True)]
            airspeed, bank, climb = self.wanted
            roll, slip = fdm["attitude/phi-rad"], fdm["accelerations/Ny"]
            slow, lean = airspeed - abs(self._through_air()), -bank - roll
            upward = u[2] + 1.2 * (climb - FOOT * fdm["velocities/h-dot-fps"])
            load = (1 + upward / self.gravity) / math.cos(roll)
            light = load - fdm["accelerations/Nz"]
            pitching = fdm["velocities/q-rad_sec"] - self.gravity / airspeed * (
                load - math.cos(roll)
            )
            for index, rate in enumerate((0.05 * slow, 1.0 * lean, -1.2 * light, 2.0 * slip)):
                sums[index] = min(max(sums[index] + h * rate, -1), 1)
            commands = {
                "throttle": max(sums[0] + 0.25 * slow + 0.45 * u[0] + 0.1 * climb, 0),
                "aileron": sums[1] + 5 * lean - 2.4 * u[1] - 1.2 * fdm["velocities/phidot-rad_sec"],
                "elevator": sums[2] - 0.6 * light + 2.0 * pitching,
                "rudder": sums[3] - 6 * fdm["aero/beta-rad"],
            }
            for name, value in commands.items():
                fdm[f"fcs/{name}-cmd-norm"] = min(max(value, -1), 1)
            fdm.run()
            track.append(self._place())
        return track


@contextlib.contextmanager
def cessna(plane, x):
    with tempfile.TemporaryDirectory() as folder:
        yield Cessna(plane, x, folder)


def cessna_flight(filt, x, seconds, rng, filtered=True):
    """(states, measured states, inputs, whether each call was ok, the track)."""
    plane, step = filt.system, cj.compile(filt)
    pilot, log, track = Pilots(plane, RANGE, 1, rng, CESSNA_DT), [], []
    states = limits_of(plane)[0]
    with cessna(plane, x) as aircraft:
        for _ in range(round(seconds / CESSNA_DT)):
            x, ok = aircraft.state(), True
            u = pilot(x[None])[0]
            if filtered:
                out = step(x, u)
                u, ok = out.u, out.ok
            else:  # the autopilot still keeps its set-points within their limits
                u = np.clip(u, *((states - x[4:]) / CESSNA_DT))
            log.append((x, aircraft.measured(), u, ok))
            track += aircraft.fly(u)
            if not filtered and min(room_left(np.array(track[-2:]))) < 0:
                break
    return *map(np.array, zip(*log, strict=True)), np.array(track)


def model_error(plane, xs, us, seconds):
    """The farthest that the model, given the same inputs for so long, puts the aircraft or the
    centre of either of its tightest turns from where the flight had it."""
    holds = round(seconds / CESSNA_DT)
    model, worst = xs[:-holds], 0.0
    fastest = float(plane.airspeed[1]) + np.hypot(*plane.wind)
    radius = fastest**2 / float(plane.gravity * np.tan(plane.bank))

    def places(states):
        way = rates(plane, states, 0 * states[:, :3])[:, :2] @ [1, 1j]
        return states[:, :2] @ [1, 1j] + np.outer([-1j, 0, 1j], radius * way / np.abs(way))

    for later in range(1, holds + 1):
        model = hold(plane, model, us[later - 1 :][: len(model)], CESSNA_DT)[-1]
        flown = xs[later:][: len(model)]
        apart = np.hypot(np.abs(places(model) - places(flown)), model[:, 2] - flown[:, 2])
        worst = max(worst, apart.max())
    return worst


def cessna_filter(rng, seconds=600):
    """One flight measures the model's error over a backup's horizon. The safe set keeps half of
    the stand-off, so the stand-off is twice the bound on that error."""
    plane, fence = cessna_model(), region_of(RANGE).extrude(*HEIGHTS)
    first = cj.design(plane, fence, dt=CESSNA_DT)
    horizon = CESSNA_DT * max(one.holds for one in first.safe_set._backup.policies)
    xs, _, us, *_ = cessna_flight(first, np.array([1000, 1000, 600, 0, 42, 0, 0.0]), seconds, rng)
    error = model_error(plane, xs, us, horizon)
    return cj.design(plane, fence, dt=CESSNA_DT, stand_off=2 * BOUND * error), error, horizon


def room_left(track):
    """From the walls, and from the floor and the ceiling. Below 0 is an escape."""
    line = shapely.linestrings(track[:, :2])
    walls = line.distance(RANGE.boundary) if RANGE.covers(line) else -1.0
    return walls, min(track[:, 2].min() - HEIGHTS[0], HEIGHTS[1] - track[:, 2].max())


def in_jsbsim(flights=50, seconds=200):
    rng = np.random.default_rng(1)
    filt, error, horizon = cessna_filter(rng)
    print(
        f"Over {horizon:.1f} s of one flight in JSBSim, the model is wrong by {error:.1f} m at "
        f"most, so its bound is {BOUND * error:.1f} m"
    )
    rooms, oks, errors, tracking, bare = [], [], [], [], 0
    for seed, x in enumerate(safe_starts(filt, filt.system, flights, rng, calm=True)):
        xs, measured, us, ok, track = cessna_flight(filt, x, seconds, np.random.default_rng(seed))
        rooms.append(room_left(track))
        oks.append(ok)
        errors.append(model_error(filt.system, xs, us, horizon))
        tracking.append(np.abs(measured - xs)[:, 4:].max(axis=0))
        track = cessna_flight(filt, x, seconds, np.random.default_rng(seed), filtered=False)[-1]
        bare += min(room_left(track)) < 0
    escapes, (walls, heights) = np.sum(np.min(rooms, axis=1) < 0), np.min(rooms, axis=0)
    airspeed, bank, climb = np.max(tracking, axis=0)
    print(
        f"{escapes} of {flights} hostile flights of {seconds} s escape ({bare} unfiltered), and "
        f"{np.mean(oks):.3%} of {np.size(oks):,} calls are ok. They come within {walls:.1f} m of a "
        f"wall and {heights:.1f} m of the floor or ceiling. In them the model is wrong by "
        f"{max(errors):.1f} m at most, and the autopilot misses its set-points by {airspeed:.2f} "
        f"m/s of airspeed, {np.degrees(bank):.1f}° of bank and {climb:.2f} m/s of climb"
    )
    return not escapes and max(errors) <= BOUND * error


def main():
    return all([freedom_and_speed(), in_fences(), in_jsbsim()])
