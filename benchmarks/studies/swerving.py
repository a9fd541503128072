"""Backups that swerve: how many states they free, and that they are safe. See docs/swerving.md.

The plants are NumPy and the judge is shapely, so neither shares code with the filter.
"""

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from scipy.ndimage import map_coordinates

import cbfjax as cj
from benchmarks.cases import ell
from benchmarks.studies.braking import ell_share
from benchmarks.timing import judge

ELL = shapely.box(0, 0, 4, 1) | shapely.box(3, 0, 4, 4)
YARD, POST, POST_RADIUS = np.array([160.0, 50.0]), np.array([80.0, 25.0]), 1.0
OUTLINE = np.array([[-1, -0.9], [3.6, -0.9], [3.6, 0.9], [-1, 0.9]])
WHEELBASE, LOCK, GRIP, TOP, BRAKING, ENGINE, STEERING = 2.6, 0.6, 6.0, 20.0, 6.0, 2.0, 0.5
_INSTANTS = 8  # of each hold, at which a robot is judged
_LATE = 24.0  # metres before the post, at which the driver begins to steer round it

_calls = jax.jit(lambda filt, xs, wanted: jax.vmap(filt)(xs, wanted))
_barriers = jax.jit(lambda filt, xs: jax.vmap(filt.safe_set.barrier)(xs))


def point_filter(dt, **options):
    limits = dict(inputs=cj.Box(-1, 1), velocity=cj.Box(-2, 2), dt=dt)
    return cj.design(cj.systems.DoubleIntegrator(2), ell(), **limits, **options)


def car_filter(**options):
    """It has no reverse, and an engine that is weaker than its inputs allow."""
    yard, body = cj.Region.box([0, 0], YARD), cj.Body.footprint(OUTLINE)
    post = cj.Obstacles([POST], POST_RADIUS)
    return cj.design(
        cj.systems.Car(WHEELBASE, LOCK, GRIP, max_acceleration=[ENGINE, ENGINE]),
        yard,
        inputs=cj.Box([-BRAKING, -STEERING], [BRAKING, STEERING]),
        velocity=cj.Box(0, TOP),
        dt=0.1,
        constraints=[cj.constraints.Inside(body, yard), cj.constraints.Avoid(body, post)],
        **options,
    )


def _point_rates(xs, us):
    return np.c_[xs[:, 2:], us]


def _car_rates(xs, us):
    heading, speed, steering = xs[:, 2:].T
    turn = speed * np.tan(steering) / WHEELBASE
    return np.c_[speed * np.cos(heading), speed * np.sin(heading), turn, us]


def driven(filt, rates, xs, driver, holds):
    """The states by instant and run, and the filter's results by hold and run."""
    path, outs, step, dtype = [xs], [], filt.dt / _INSTANTS, filt.safe_set.gamma.dtype
    for _ in range(holds):
        out = jax.device_get(_calls(filt, xs.astype(dtype), driver(xs).astype(dtype)))
        outs.append(out)
        for _ in range(_INSTANTS):
            slopes = [rates(xs, out.u)]
            for share in 0.5, 0.5, 1:
                slopes.append(rates(xs + share * step * slopes[-1], out.u))
            path.append(xs := xs + step / 6 * np.tensordot([1, 2, 2, 1], slopes, 1))
    return np.stack(path), jax.tree.map(lambda *parts: np.stack(parts), *outs)


def _safe_starts(filt, rng, lower, upper, runs):
    xs = rng.uniform(lower, upper, (32 * runs, len(lower))).astype(filt.safe_set.gamma.dtype)
    starts = xs[np.asarray(_barriers(filt, xs)) >= 0][:runs]
    assert len(starts) == runs
    return starts.astype(float)


def _fickle(rng, choices, runs):
    """Each run keeps one of the `choices` for some 30 holds."""
    chosen = rng.integers(len(choices), size=runs)
    while True:
        yield choices[chosen]
        chosen = np.where(rng.random(runs) < 1 / 30, rng.integers(len(choices), size=runs), chosen)


def hostile_point(filt, runs, holds):
    """Sent at the inner corner and through the walls. It gives the least room to each limit."""
    rng = np.random.default_rng(0)
    goals = _fickle(rng, np.r_[[[3.0, 1.0]] * 8, rng.uniform(-3, 7, (24, 2))], runs)
    starts = _safe_starts(filt, rng, [0, 0, -2, -2], [4, 4, 2, 2], runs)
    path, outs = driven(filt, _point_rates, starts, lambda xs: 9 * (next(goals) - xs[:, :2]), holds)
    points = shapely.points(path[..., :2])
    depths = np.where(shapely.covers(ELL, points), 1, -1) * shapely.distance(ELL.exterior, points)
    rooms = dict(walls=depths, speed=2 - np.abs(path[..., 2:]), input=1 - np.abs(outs.u))
    return {name: float(room.min()) for name, room in rooms.items()}, outs


def footprints(poses):
    corners = (OUTLINE @ [1, 1j]) * np.exp(1j * poses[..., 2:3]) + poses[..., :2] @ [[1], [1j]]
    return shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))


def _car_rooms(path, outs):
    bodies, yard = footprints(path), shapely.box(0, 0, *YARD)
    speed, steering = path[..., 3], path[..., 4]
    rounding = 16 * np.finfo(outs.u.dtype).eps * TOP
    rooms = {
        "walls": np.where(
            shapely.covers(yard, bodies), shapely.distance(yard.exterior, bodies), -1
        ),
        "post": shapely.distance(bodies, shapely.Point(POST)) - POST_RADIUS,
        "speed": TOP - speed,
        "reverse": speed + rounding,
        "lock": LOCK - np.abs(steering),
        "grip": GRIP - speed**2 * np.abs(np.tan(steering)) / WHEELBASE,
        "engine": ENGINE - outs.u[..., 0],
        "input": np.asarray([BRAKING, STEERING], outs.u.dtype) - np.abs(outs.u),
    }
    return {name: float(room.min()) for name, room in rooms.items()}


def _toward(xs, goals):
    way = (goals - xs[:, :2]) @ [1, 1j]
    return np.angle(way * np.exp(-1j * xs[:, 2]))


def hostile_car(filt, runs, holds):
    """At the post and through the walls at full throttle, and now and then in reverse."""
    rng = np.random.default_rng(0)
    places = np.r_[[POST] * 16, rng.uniform(-0.3, 1.3, (16, 2)) * YARD]
    aims = _fickle(rng, np.c_[places, rng.choice([20, 20, 20, -20], len(places))], runs)

    def driver(xs):
        aim = next(aims)
        return np.c_[aim[:, 2], 10 * (2 * _toward(xs, aim[:, :2]) - xs[:, 4])]

    starts = _safe_starts(filt, rng, [0, 0, -np.pi, 0, -LOCK], [*YARD, np.pi, TOP, LOCK], runs)
    path, outs = driven(filt, _car_rates, starts, driver, holds)
    return _car_rooms(path, outs), outs


def passing(filt, runs=1):
    """A driver keeps top speed straight at the post, and steers round it late.

    It gives the rooms, the filter's results, the least speed until the post is passed, and the
    speed at the last call before the driver steers, with the gap that is then ahead.
    """

    def driver(xs):
        aside = 5.0 * (xs[:, 0] + OUTLINE[1, 0] > POST[0] - POST_RADIUS - _LATE)
        bearing = _toward(xs, np.c_[xs[:, 0] + 20, POST[1] + aside])
        return np.c_[5 * (TOP - xs[:, 3]), 10 * (0.3 * bearing - xs[:, 4])]

    start = np.tile([5, POST[1], 0, 0.99 * TOP, 0], (runs, 1))
    path, outs = driven(filt, _car_rates, start, driver, 80)
    outs = jax.tree.map(lambda one: one[:, :1], outs)  # The copies only spare a compilation.
    own, gaps = path[:, 0], POST[0] - POST_RADIUS - OUTLINE[1, 0] - path[:, 0, 0]
    passed, steers = np.argmax(own[:, 0] > POST[0] + 2), np.argmax(gaps < _LATE)
    slowest = own[:passed, 3].min() if passed else 0.0
    return _car_rooms(path, outs), outs, slowest, own[steers, 3], gaps[steers]


def viable_by_hj(xs, places=45, speeds=23):
    """Whether each state can stay in the L for 3 s, by hj-reachability on a grid."""
    import hj_reachability as hj

    class Point(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, x, time):
            return jnp.pad(x[2:], (0, 2))

        def control_jacobian(self, x, time):
            return jnp.eye(4, 2, -2)

        def disturbance_jacobian(self, x, time):
            return jnp.zeros((4, 1))

    lower, upper = np.array([-0.2, -0.2, -2.2, -2.2]), np.array([4.2, 4.2, 2.2, 2.2])
    shape = np.array([places, places, speeds, speeds])
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        box = hj.sets.Box(jnp.asarray(lower), jnp.asarray(upper))
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, tuple(shape.tolist()))
        points = shapely.points(np.asarray(grid.states[:, :, :1, :1, :2], float))
        signs = np.where(shapely.covers(ELL, points), 1, -1)
        # It leaves the speed limit out, which can only add viable states.
        depths = jnp.broadcast_to(signs * shapely.distance(ELL.exterior, points), grid.shape)
        inputs, calm = hj.sets.Box(-jnp.ones(2), jnp.ones(2)), hj.sets.Box(*jnp.zeros((2, 1)))
        tube = hj.solver.backwards_reachable_tube
        settings = hj.SolverSettings.with_accuracy("medium", hamiltonian_postprocessor=tube)
        point = Point("max", "min", inputs, calm)
        values = hj.step(settings, point, grid, 0.0, depths, -3.0, progress_bar=False)
    indices = ((xs - lower) / (upper - lower) * (shape - 1)).T
    return map_coordinates(np.asarray(values), indices, order=1) >= 0


def freedom():
    filters = point_filter(0.02, rule="bounded"), point_filter(0.02, backup=cj.backups.Swerve())
    braking, swerving = (ell_share(filt=one) for one in filters)
    print(f"       L-shaped room, against the lattice: {braking:.3f}, then {swerving:.3f}")
    xs = np.random.default_rng(0).uniform([0, 0, -2, -2], [4, 4, 2, 2], (200_000, 4))
    viable = viable_by_hj(xs)
    before, after = (np.mean(np.asarray(_barriers(one, xs))[viable] >= 0) for one in filters)
    print(f"       against hj-reachability: {before:.3f}, then {after:.3f}", flush=True)
    return judge("share of the viable states", min(swerving, after), 0.9)


def _is_safe(name, rooms, outs):
    least = ", ".join(f"{limit} {room:.2g}" for limit, room in rooms.items())
    is_met = bool(outs.ok.all()) and min(rooms.values()) >= 0
    print(
        f"{'met   ' if is_met else 'MISSED'} {name}: {outs.ok.sum():,} of {outs.ok.size:,} calls "
        f"ok, the guard acted in {np.mean(outs.guard > 0):.1%}; least room: {least}",
        flush=True,
    )
    return is_met


def cars(runs=64):
    swerving = car_filter(backup=cj.backups.Swerve())
    met = [_is_safe("hostile car", *hostile_car(swerving, runs, 400))]
    for name, filt in ("swerving", swerving), ("braking", car_filter()):
        rooms, outs, slowest, speed, gap = passing(filt, runs)
        met.append(_is_safe(f"a {name} car passes", rooms, outs))
        stop = speed**2 / (2 * BRAKING)
        print(f"       {gap:.1f} m from the post it has {speed:.1f} m/s, and needs {stop:.1f} m to")
        print(f"       stop. Its least speed until it has passed is {slowest:.1f} m/s.")
        if filt is swerving:
            met.append(judge("way to a stop, over the gap", stop / gap, 1.0) and slowest > 0)
    return all(met)


def main():
    point = point_filter(0.05, backup=cj.backups.Swerve())
    return all([_is_safe("hostile point", *hostile_point(point, 256, 400)), cars(), freedom()])
