"""A mecanum base, judged by shapely on its true outline and moved by no code of the package."""

import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from scipy.integrate import solve_ivp
from test_wheels import BASE, DT, ROOMS, outlines, quickly_compiled

import cbfjax as cj
from cbfjax._stopping.arcs import Arcs
from cbfjax.constraints import Avoid, Inside

LIMITS = dict(
    inputs=cj.Box([-2, -1.5, -3], [2, 1.5, 3]), velocity=cj.Box([-1, -0.8, -2], [1, 0.8, 2])
)
ANGLES = np.linspace(-np.pi, np.pi, 48, endpoint=False)


def path_of(x, u, dt=DT, count=5):
    def rates(t, pose):
        ahead, left, turn = x[3:] + t * u
        world = (ahead + 1j * left) * np.exp(1j * pose[2])
        return world.real, world.imag, turn

    times = np.linspace(0, dt, count)
    poses = solve_ivp(rates, (0, dt), x[:3], t_eval=times, rtol=1e-10, atol=1e-12).y.T
    return np.c_[poses, x[3:] + np.outer(times, u)]


@pytest.fixture(scope="module")
def base():
    floor, body = cj.Region.from_polygon(ROOMS.exterior.coords), cj.Body.footprint(BASE)
    robot = cj.systems.Omnidirectional()
    return cj.design(robot, floor, **LIMITS, dt=DT, constraints=[Inside(body, floor)])


call = quickly_compiled(lambda filt, x, u_nom: filt(x, u_nom))


def driven(filt, x, command, steps):
    paths = [np.array([x], float)]
    for k in range(steps):
        x = paths[-1][-1]
        out = call(filt, x, (command(k) - x[3:]) / DT)
        assert out.ok
        paths.append(path_of(x, np.asarray(out.u)))
    return np.concatenate(paths)


def test_the_bounds_on_a_hold_cover_its_true_path():
    bounds, dt, tight = jax.jit(Arcs(cj.systems.Omnidirectional()).hold), 0.2, []
    shares = np.linspace(0, 1, 21)
    for v, u in np.random.default_rng(0).uniform(-1, 1, (40, 2, 3)) * [[3], [5]]:
        x, y, heading = path_of(np.r_[0, 0, 1, v], u, dt, 21).T[:3]
        end, sag, slip, _ = jax.device_get(bounds(np.array([0, 0, 1.0]), v, v + dt * u, dt, BASE))
        missed = np.hypot(x[-1] - end[0], y[-1] - end[1])
        assert missed <= slip + 1e-8 and abs(heading[-1] - end[2]) < 1e-8
        points = (x + 1j * y)[:, None] + np.exp(1j * heading)[:, None] * (BASE @ [1, 1j])
        off = np.abs(points - points[0] - shares[:, None] * (points[-1] - points[0]))
        assert np.all(off <= 4 * np.outer(shares * (1 - shares), sag) + 1e-8)
        tight.append([missed / slip, np.max(off[10] / sag)])
    assert np.all(np.max(tight, axis=0) > 0.5)


def test_the_brake_ends_at_the_stop(base):
    x = np.array([2.0, 2, 0.4, 0.7, -0.6, 1.5])
    stop, brake = base.safe_set.stop(x), quickly_compiled(base.brake)
    for _ in range(60):
        x = path_of(x, np.asarray(brake(x)))[-1]
    np.testing.assert_allclose(x, [*stop, 0, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_a_hostile_driver_touches_no_wall(base):
    commands = np.random.default_rng(0).uniform(-1, 1, (30, 3)) * [3, 3, 2]
    xs = driven(base, [2, 2, 0, 0, 0, 0], lambda k: commands[k // 40], 1200)
    shapes = outlines(BASE, xs)
    assert shapely.covers(ROOMS, shapes).all()
    assert shapely.distance(ROOMS.exterior, shapes).min() < 0.03
    assert np.all(np.abs(xs[:, 3:]) <= np.array([1, 0.8, 2]) + 1e-9)


@pytest.mark.slow
def test_it_steps_sideways_up_to_a_wall_and_drives_through_a_door(base):
    xs = driven(base, [2, 2, 0, 0, 0, 0], lambda k: np.array([0, 0.8, 0]), 100)
    assert xs[:, 4].max() > 0.79 and 3.75 < xs[-1, 1] < 3.8 and abs(xs[-1, 0] - 2) < 0.05
    xs = driven(base, [2, 2, 0, 0, 0, 0], lambda k: np.array([1.0, 0, 0]), 90)
    assert xs[-1, 0] > 5.8


def test_it_is_proved_and_saved(base, tmp_path):
    assert cj.certify(base).verdict == "proved"
    cj.save_filter(base, tmp_path / "base.json")
    assert eqx.tree_equal(cj.load_filter(tmp_path / "base.json"), base, rtol=1e-12)


@pytest.mark.slow
def test_set_points_with_a_scan_in_python_and_in_c(tmp_path):
    floor, body = cj.Region.box([-9, -9], [9, 9]), cj.Body.footprint(BASE, overshoot=0.1)
    filt = cj.design(
        cj.systems.Omnidirectional(), floor, **LIMITS, dt=DT, constraints=[Avoid(body)]
    )
    guard, x = cj.SetpointFilter(filt, 0.02), np.zeros(6)

    def scan(x):  # of a wall at y = 2
        rising = np.sin(ANGLES + x[2])
        ranges = np.where(rising > 0.3, (2 - x[1]) / np.maximum(rising, 0.3), np.inf)
        return cj.Obstacles.scan(ranges, ANGLES, 8.0, x[:3])

    step = cj.compile(guard, obstacles=scan(x))
    for _ in range(120):
        out = step(x, velocity=[0.0, 0.8, 0.0], obstacles=scan(x))
        x = path_of(x, np.asarray(out.u))[-1]
        assert out.status in (0, 5) and outlines(BASE, x[None])[0].bounds[3] < 1.98
        np.testing.assert_allclose(out.x, x, atol=1e-6)
    assert x[1] > 1.55
    cj.export_c(guard, tmp_path, obstacles=scan(x))
    assert "sideways speed" in (tmp_path / "guard.h").read_text()
    sources = sorted(map(str, tmp_path.glob("*.c")))
    subprocess.run(["cc", "-O0", *sources, "-lm", "-o", tmp_path / "check"], check=True)
    subprocess.run([tmp_path / "check"], check=True, cwd=tmp_path)


@pytest.mark.slow
def test_a_fleet_swaps_places_without_turning():
    robot, floor = cj.systems.Omnidirectional(), cj.Region.box([-4, -4], [4, 4])
    fleet = cj.Fleet(cj.design(robot, floor, **LIMITS, dt=DT), 0.3)
    x0 = jnp.array([[-2, 0.1, 0.5, 0, 0, 0], [2, 0, 2.0, 0, 0, 0]])
    run = cj.simulate(fleet, cj.policies.GoTo(robot, -x0[:, :2], speed=0.8), x0, 14.0)
    assert np.linalg.norm(run.xs[:, 0, :2] - run.xs[:, 1, :2], axis=1).min() > 0.6
    np.testing.assert_allclose(run.xs[-1, :, :2], -x0[:, :2], atol=0.05)


def test_uncertainty_widens_its_margins():
    robot, floor = cj.systems.Omnidirectional(), cj.Region.box([0, 0], [9, 9])
    world = cj.Uncertainty(disturbance=0.05, noise=1e-3, delay=DT, lag=0.1)
    plain, wary = (cj.design(robot, floor, **LIMITS, dt=DT, uncertainty=w) for w in (None, world))
    near, far = ([x, 4, 0, 0, 0, 0] for x in (0.03, 2.0))
    assert (
        wary.safe_set.barrier(near)
        < 0
        < min(plain.safe_set.barrier(near), wary.safe_set.barrier(far))
    )
