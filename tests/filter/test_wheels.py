"""Differential drives and cars, judged by shapely on their true outlines."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import cbfjax as cj
from cbfjax._geometry.edges import edges_of
from cbfjax._stopping.arcs import Arcs
from cbfjax.constraints import Avoid, Inside

DT, STEPS = 0.05, 240
BASE = np.array([(0.35, 0.2), (-0.35, 0.2), (-0.35, -0.2), (0.35, -0.2)])
SALOON = np.array([(3.5, 0.9), (-0.9, 0.9), (-0.9, -0.9), (3.5, -0.9)])
HALF = [(0, 0), (4, 0), (4, 1.725), (4.2, 1.725), (4.2, 0), (8, 0)]
ROOMS = shapely.Polygon(HALF + [(x, 4 - y) for x, y in reversed(HALF)])  # the door is 0.55 wide
YARD, PILLAR = shapely.box(0, 0, 40, 30), shapely.box(18, 13, 22, 17)
DRIVE = {"inputs": cj.Box([-1.5, -3], [1.5, 3]), "velocity": cj.Box([-0.4, -1.9], [1, 1.9])}
NOBODY = cj.Obstacles([[0.0, 0.0]], 0.2, speed=0.8, mask=False)


def quickly_compiled(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(scope="module")
def body():
    return cj.Body.footprint(BASE)


@pytest.fixture(scope="module")
def drive(body):
    floor = cj.Region.from_polygon(ROOMS.exterior.coords)
    robot = cj.systems.DifferentialDrive(max_acceleration=(1.0, 0.5))
    return cj.design(robot, floor, **DRIVE, dt=DT, constraints=[Inside(body, floor), Avoid(body)])


@pytest.fixture(scope="module")
def car():
    yard, body = cj.Region.box([0, 0], [40, 30]), cj.Body.footprint(SALOON)
    kinds = Inside(body, yard), Avoid(body, cj.Obstacles.boxes([[20.0, 15.0]], 2.0))
    limits = {"inputs": cj.Box([-6, -0.6], [3, 0.6]), "velocity": cj.Box(-3, 10)}
    return cj.design(cj.systems.Car(2.6, 0.6, grip=5.0), yard, **limits, dt=DT, constraints=kinds)


@quickly_compiled
def call(filt, x, u_nom, obstacles):
    return filt(x, u_nom, obstacles)


def hold(x, u, wheelbase=None, steps=20):
    """The states along one hold, by Simpson's rule and the trapezoid's: no code of the package."""
    v = x[3:] + np.linspace(0, DT, steps + 1)[:, None] * u

    def integral(rates):
        return np.append(0, np.cumsum(rates[1:] + rates[:-1])) * DT / steps / 2

    heading = x[2] + integral(
        v[:, 1] if wheelbase is None else v[:, 0] * np.tan(v[:, 1]) / wheelbase
    )
    place = x[0] + 1j * x[1] + integral(v[:, 0] * np.exp(1j * heading))
    return np.c_[place.real, place.imag, heading, v]


def driven(filt, x, command, steps=STEPS, seen=lambda k: NOBODY):
    """Every fifth state on the way, and the calls, for a velocity or a function that gives one."""
    x, xs, outs = np.array(x, float), [], []
    wheelbase = float(filt.system.wheelbase) if isinstance(filt.system, cj.systems.Car) else None
    for k in range(steps):
        wanted = command(k, x) if callable(command) else np.array(command)
        outs.append(
            jax.device_get(call(filt, x, (wanted - x[3:]) / DT, None if wheelbase else seen(k)))
        )
        path = hold(x, outs[-1].u, wheelbase)
        x = path[-1]
        xs.extend(path[5::5])
    return np.array(xs), jax.tree.map(lambda *rows: np.array(rows), *outs)


def outlines(polygon, xs):
    corners = (xs[:, :1] + 1j * xs[:, 1:2]) + np.exp(1j * xs[:, 2:3]) * (polygon @ [1, 1j])
    return shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))


@settings(max_examples=6)
@given(st.lists(st.floats(0.2, 0.6), min_size=4, max_size=7))
def test_discs_cover_any_outline_and_stand_out_as_stated(lengths):
    corners = np.array(lengths) * np.exp(2j * np.pi * np.arange(len(lengths)) / len(lengths))
    shape = shapely.Polygon(np.c_[corners.real, corners.imag])
    body = cj.Body.footprint(shape.exterior.coords, overshoot=0.04)
    centres = shapely.points(np.asarray(body.centres(jnp.zeros(3))))
    discs = shapely.union_all(shapely.buffer(centres, np.asarray(body.radii), quad_segs=64))
    assert discs.covers(shape) and shape.buffer(0.0401, quad_segs=64).covers(discs)


@pytest.mark.parametrize("wheelbase", [None, 0.4])
def test_the_bounds_on_a_hold_cover_its_true_path(wheelbase):
    system = cj.systems.DifferentialDrive() if wheelbase is None else cj.systems.Car(wheelbase, 1.2)
    bounds, dt, tight = jax.jit(Arcs(system).hold), 0.2, []
    for v, u in np.random.default_rng(0).uniform(
        [[-3, -0.8], [-5, -2]], [[3, 0.8], [5, 2]], (40, 2, 2)
    ):

        def rates(t, pose, v=v, u=u):
            speed, second = v + t * u
            turn = second if wheelbase is None else speed * np.tan(second) / wheelbase
            return speed * np.cos(pose[2]), speed * np.sin(pose[2]), turn

        shares = np.linspace(0, 1, 21)
        x, y, heading = solve_ivp(
            rates, (0, dt), [0, 0, 1], t_eval=dt * shares, rtol=1e-11, atol=1e-12
        ).y
        end, sag, slip, twist = jax.device_get(
            bounds(np.array([0, 0, 1.0]), v, v + dt * u, dt, BASE)
        )
        missed = np.hypot(x[-1] - end[0], y[-1] - end[1])
        assert missed <= slip + 1e-9 and abs(heading[-1] - end[2]) <= twist + 1e-9
        points = (x + 1j * y)[:, None] + np.exp(1j * heading)[:, None] * (BASE @ [1, 1j])
        off = np.abs(points - points[0] - shares[:, None] * (points[-1] - points[0]))
        assert np.all(off <= 4 * np.outer(shares * (1 - shares), sag) + 1e-9)
        tight.append([missed / slip, np.max(off[10] / sag)])
    assert np.all(np.max(tight, axis=0) > 0.5)


@pytest.mark.slow
def test_a_hostile_driver_never_swings_a_corner_into_a_wall(drive):
    random, nearest = np.random.default_rng(1), []
    for x in [4.1, 2, 0, 0.9, 0], [0.5, 0.3, 2 * np.pi * 1e3, 0, 0], [3.5, 1.2, 1.5, 0.5, 1]:
        commands = random.uniform([-1, -3], [2, 3], (40, 2))
        xs, out = driven(drive, x, lambda k, x, own=commands: own[k // 15], 600)
        shapes = outlines(BASE, xs)
        assert out.ok.all() and shapely.covers(ROOMS, shapes).all()
        assert np.all(
            (xs[:, 3:] <= [1 + 1e-12, 1.9 + 1e-12]) & (xs[:, 3:] >= [-0.4 - 1e-12, -1.9 - 1e-12])
        )
        before, after = xs[3:-4:4, 3], xs[7::4, 3]
        assert np.all(after - before.clip(0) <= 1.0 * DT) and np.all(
            before.clip(None, 0) - after <= 0.5 * DT
        )
        assert out.u[:, 0].min() < -1.4 and np.mean(out.guard > 0) < 0.02
        nearest.append(shapely.distance(ROOMS.exterior, shapes).min())
    assert max(nearest) < 0.03


@pytest.mark.parametrize("aside", [0.0, 0.07])
def test_it_takes_a_narrow_door_at_speed(drive, aside):
    xs, out = driven(drive, [2, 2 + aside, 0, 0, 0], [1, 0], 100)
    assert out.ok.all() and xs[-1, 0] > 6 and xs[np.abs(xs[:, 0] - 4.1) < 0.6, 3].min() > 0.8


def test_a_command_that_stays_clear_is_unchanged(drive):
    out = call(drive, np.array([2, 2, 0.3, 0.6, 0.5]), np.array([0.7, -2.0]), NOBODY)
    assert out.ok and np.allclose(out.u, [0.7, -2.0], atol=1e-12)


def test_it_runs_along_a_wall_that_it_meets_at_a_slant(drive):
    xs, out = driven(drive, [4.8, 0.9, -np.pi / 4, 0, 0], [1, 0], 110)
    assert out.ok.all() and xs[:, 3][xs[:, 1] < 0.25].max() > 0.95 and abs(xs[-1, 2]) < 0.02


@pytest.mark.parametrize("tilt", [0.0, 0.05])
def test_it_rests_near_a_wall_that_it_meets_head_on_and_can_back_away(drive, tilt):
    xs, out = driven(drive, [6, 2, tilt, 0, 0], [1, 0], 160)
    assert out.ok.all() and 0 < 8 - 0.35 - xs[-1, 0] < 0.05 and np.abs(xs[-40:, 3:]).max() < 1e-6
    assert driven(drive, xs[-1], [-0.4, 0], 40)[0][-1, 0] < xs[-1, 0] - 0.6


def test_it_is_at_rest_before_a_person_touches_it(drive):
    def person(time):
        return np.array([3.6 - 0.8 * time, 2.0])

    def seen(k):
        return cj.Obstacles([person(k * DT)], 0.2, speed=0.8, mask=True)

    xs, out = driven(drive, [0.6, 2, 0, 0, 0], [1, 0], 70, seen)
    places = shapely.points([person(time) for time in DT / 4 * np.arange(1, len(xs) + 1)])
    touched = shapely.distance(outlines(BASE, xs), places) < 0.2
    assert out.ok.all() and touched.any() and np.abs(xs[touched, 3:]).max() < 0.01 < xs[:, 3].max()


@pytest.mark.parametrize("y", [0.15, -0.3])
def test_from_outside_it_says_so_and_may_drive_back_in(drive, y):
    xs, out = driven(drive, [2, y, np.pi / 2, 0, 0], [0.5, 0], 60)
    assert out.status[0] == cj.Status.OUTSIDE and out.ok[-1] and xs[-1, 1] > 0.6
    xs, out = driven(drive, [2, y, np.pi / 2, 0, 0], [-0.4, 0], 20)
    assert xs[:, 1].min() >= y - 1e-6


def test_what_is_not_finite_or_out_of_date_is_never_ok(drive):
    x, u = np.array([2, 2, 0, 0.5, 0.0]), np.zeros(2)
    moved = eqx.tree_at(lambda f: f.safe_set.region.offsets, drive, replace_fn=lambda b: b - 0.1)
    for out in call(drive, x * [1, 1, np.nan, 1, 1], u, NOBODY), call(moved, x, u, NOBODY):
        assert out.status == cj.Status.NOT_FINITE and np.isfinite(out.u).all()


@pytest.mark.slow
def test_go_to_arrives_and_rests(drive, car):
    for filt, x, goal, near in (
        (drive, [1, 3, 3, 0, 0], [3, 1], 0.03),
        (car, [8, 6, 0.3, 0, 0], [32, 5], 0.3),
    ):
        policy = quickly_compiled(
            cj.policies.GoTo(filt.system, goal, speed=1.0 if filt is drive else 5.0)
        )
        xs, out = driven(filt, x, lambda k, x, own=policy: x[3:] + DT * np.asarray(own(0.0, x)))
        assert out.ok.all() and np.linalg.norm(xs[-1, :2] - goal) < near and abs(xs[-1, 3]) < 0.01


@pytest.mark.slow
def test_a_reckless_driver_keeps_the_car_in_the_yard_and_within_its_grip(car):
    random, grips = np.random.default_rng(2), []
    for x in [5, 6, 0, 9, 0], [34, 24, 3, 5, 0.2], [6, 15, 0, 4, 0]:
        commands = random.uniform([-8, -0.8], [20, 0.8], (20, 2))
        xs, out = driven(car, x, lambda k, x, own=commands: own[k // 30], 600)
        shapes = outlines(SALOON, xs)
        assert out.ok.all() and shapely.covers(YARD - PILLAR, shapes).all()
        assert np.abs(xs[:, 4]).max() <= 0.6 + 1e-12 and xs[:, 3].min() >= -3 - 1e-12
        assert shapely.distance((YARD - PILLAR).boundary, shapes).min() < 0.3
        grips.append(np.max(xs[:, 3] ** 2 * np.abs(np.tan(xs[:, 4])) / 2.6))
    assert 4.9 < max(grips) <= 5


def test_the_brake_holds_the_steering_and_keeps_the_stop(car):
    x = np.array([5, 6, 0.2, 7, 0.15])
    brake, stop = quickly_compiled(lambda x: (car.brake(x), car.safe_set.stop(x)))(x)
    assert brake[1] == 0 and np.isclose(brake[0], -5.7)
    later = hold(x, np.asarray(brake), 2.6, 2000)[-1]
    assert np.allclose(quickly_compiled(car.safe_set.stop)(later), stop, atol=1e-8)


def test_every_edge_in_sight_is_listed():
    posts = [shapely.box(x, y, x + 0.3, y + 0.3).exterior.coords for x in (2, 5, 8) for y in (2, 6)]
    edges = edges_of(cj.Region.from_polygon([(0, 0), (11, 0), (11, 9), (0, 9)], posts), 1.5)
    points, every = np.random.default_rng(0).uniform(-1, 12, (200, 2)), edges._lists[0]
    listed = np.asarray(jax.jit(jax.vmap(edges.near))(points))
    assert listed.shape[1] < len(every) / 2
    for point, own in zip(shapely.points(points), listed, strict=True):
        near = every[shapely.distance(shapely.linestrings(every), point) < 1.5]
        assert all(np.all(own == edge, axis=(1, 2)).any() for edge in near)


def test_a_saved_filter_opens_whole_and_damage_is_refused(drive, car, tmp_path):
    for filt in drive, car:
        cj.save_filter(filt, path := tmp_path / "filter.json")
        assert (
            eqx.tree_equal(cj.load_filter(path), filt)
            and json.loads(path.read_text())["version"] == 3
        )
    kept = cj.load_filter(Path(__file__).parents[1] / "formats/version_3/car.json")
    assert kept.system.grip == 5 and len(kept.safe_set.constraints[1].body.radii) > 4
    data = json.loads(path.read_text())
    del data["constraints"][0]["body"]["discs"][0]
    path.write_text(json.dumps(data))
    with pytest.raises(ValueError, match="do not cover"):
        cj.load_filter(path)


def test_certify_proves_a_design_and_refutes_a_brake_that_the_inputs_lack():
    yard, limits = cj.Region.box([0, 0], [40, 30]), {"inputs": cj.Box([-6, -1], [3, 1]), "dt": DT}
    filt = cj.design(cj.systems.Car(2.6, 0.6), yard, velocity=cj.Box(0, 10), **limits)
    assert cj.certify(filt).verdict == "proved" and cj.certify(filt).max_speed == 10
    weak = dataclasses.replace(filt, inputs=cj.Box([-5, -1], [3, 1]))
    assert cj.certify(weak)["input"].status == "refuted"
    assert cj.certify(filt, cj.Uncertainty(delay=0.1))["delay"].status == "refuted"


def test_a_picture_shows_the_true_outline(body):
    ax = Figure().subplots()
    cj.plot.body(ax, body, [1.0, 2.0, np.pi / 2])
    drawn = shapely.Polygon(ax.collections[-1].get_paths()[0].vertices)
    assert np.allclose(drawn.bounds, [0.8, 1.65, 1.2, 2.35])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"velocity": None}, "needs inputs=, velocity= and dt="),
        ({"velocity": cj.Box([-1, -np.inf], [1, np.inf])}, "each component"),
        ({"uncertainty": cj.Uncertainty(lag=0.1, smoothing=0.1)}, "second lag"),
        ({"rule": "paper"}, "bounded"),
        (
            {"constraints": [Avoid(cj.Body(lambda q: q[None] * 2, 0.1, curvature=0, fixed=()))]},
            "rigid",
        ),
        ({"uncertainty": cj.Uncertainty(plant=cj.systems.DifferentialDrive())}, "wrong model"),
        ({"uncertainty": cj.Uncertainty(plant=cj.systems.DoubleIntegrator(2))}, "kind of state"),
    ],
)
def test_what_cannot_work_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        cj.design(
            cj.systems.DifferentialDrive(), cj.Region.box([0, 0], [4, 4]), dt=DT, **DRIVE | changes
        )


@pytest.mark.slow
def test_gradients_match_finite_differences():
    yard = cj.Region.box([0, 0], [40, 30])
    filt = cj.design(
        cj.systems.Car(2.6, 0.6),
        yard,
        inputs=cj.Box([-6, -1], [3, 1]),
        velocity=cj.Box(0, 10),
        dt=DT,
    )

    def answer(point):
        own = eqx.tree_at(lambda one: one.system.wheelbase, filt, point[5])
        return own(point[:5], jnp.array([2.0, 0.1])).u @ jnp.array([1.0, 3.0])

    point = np.array([20, 4.1, -0.9, 8, 0.2, 2.6])
    point[1] += 0.2 - quickly_compiled(filt.safe_set.stop)(point[:5])[1]
    both = quickly_compiled(jax.value_and_grad(answer))
    expected = [(both(point + step)[0] - both(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert np.abs(expected[1:]).min() > 0.01 and np.allclose(both(point)[1], expected, rtol=1e-3)


@pytest.mark.slow
def test_a_simulated_fleet_with_a_delay_crosses_without_touching():
    robot, world = cj.systems.DifferentialDrive(), cj.Uncertainty(delay=2 * DT)
    filt = cj.design(robot, cj.Region.box([-3, -3], [3, 3]), **DRIVE, dt=DT, uncertainty=world)
    angles = np.array([0, 1.6, 3.1, 4.8])
    places = 2 * np.c_[np.cos(angles), np.sin(angles)]
    x0, policy = (
        np.c_[places, angles + np.pi, 0 * places],
        cj.policies.GoTo(robot, -places, speed=1.0, acceleration=1.0),
    )
    run = quickly_compiled(
        lambda: cj.simulate(cj.Fleet(filt, 0.3), policy, x0, 20.0, uncertainty=world, step=DT)
    )()
    xs = np.asarray(run.xs)
    gaps = np.linalg.norm(xs[:, :, None, :2] - xs[:, None, :, :2], axis=-1) + 9 * np.eye(4)
    assert run.safe and not np.any(run.statuses) and 0.6 < gaps.min() < 0.8
    assert np.abs(xs[-1, :, :2] + places).max() < 0.05
    assert np.allclose(hold(xs[30, 0], np.asarray(run.us[28, 0]))[-1], xs[31, 0], atol=1e-6)


@pytest.mark.slow
def test_without_sliding_it_keeps_the_curvature_and_with_no_reverse_it_never_backs():
    limits = DRIVE | {"velocity": cj.Box([0, -1.9], [1, 1.9])}
    filt = cj.design(cj.systems.DifferentialDrive(), cj.Region.box([0, 0], [4, 4]), **limits, dt=DT)
    guard = cj.SetpointFilter(filt, tracking_error=0.02, slide=False)
    step, xs = quickly_compiled(lambda x, v: guard(x, velocity=v)), [np.array([2, 1, 0, 0, 0.0])]
    for command in [[2.0, 0.6]] * 100 + [[-1.0, 0.0]] * 5:
        out = step(xs[-1], np.array(command))
        assert out.ok
        xs.append(np.asarray(out.x))
    xs = np.array(xs)
    assert np.allclose(xs[:, 4], 0.3 * xs[:, 3], atol=1e-6) and xs[:, 3].max() > 0.999
    assert xs[:, 3].min() > -1e-12 and 3.97 < xs[-1, 0] < 3.98 and not xs[-1, 3:].any()


@pytest.mark.slow
def test_a_nimble_car_in_a_small_room_gets_a_small_stand_off():
    room, cart = cj.Region.box([0, 0], [8, 5]), 0.4 * SALOON
    limits = {"inputs": cj.Box([-3, -9], [2, 9]), "velocity": cj.Box(-1, 2.5), "dt": DT}
    inside = Inside(cj.Body.footprint(cart), room)
    filt = cj.design(cj.systems.Car(0.5, 1.15), room, **limits, constraints=[inside])
    wishes = np.random.default_rng(0).uniform([-1.5, -1.5], [3, 1.5], (40, 2))
    xs, outs = driven(filt, [3, 2.5, 0, 0, 0], lambda k, x: wishes[k // 20], steps=800)
    gaps = shapely.distance(shapely.box(0, 0, 8, 5).exterior, outlines(cart, xs))
    assert outs.ok.all() and 0 < gaps.min() < 0.15 and xs[:, 3].max() > 2
