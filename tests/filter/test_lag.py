"""Actuators that lag and commands that get lost, against a plant in closed form."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cbfjax as cj
from benchmarks.studies.lag import crossing_time
from benchmarks.worlds import drawn, filter_for, hostile, margins

POINT, ROOM = cj.systems.DoubleIntegrator(2, 2.0), cj.Region.box([0, 0], [10, 8])
LIMITS = dict(inputs=cj.Ball(10.0), velocity=cj.Ball(3.0), dt=0.05)
VERSION_3 = Path(__file__).parents[1] / "formats/version_3"


def designed(**world):
    return cj.design(POINT, ROOM, **LIMITS, uncertainty=cj.Uncertainty(**world))


@pytest.mark.parametrize(
    "fixed",
    [
        dict(lag=(0.3, 0.3), missed=2),
        pytest.param(dict(lag=(0.2, 0.3), missed=1), marks=pytest.mark.slow),
    ],
)
def test_no_hostile_run_leaves_a_ragged_region(fixed):
    world = drawn(1, **fixed)
    record = hostile(world, filter_for(world), 1, 32, 400)
    found = margins(world, record)
    assert record.ok.all() and 0 <= found["walls"] < 0.6 and 0 <= found["speed"] < 0.2
    assert found["input"] >= 0


def test_it_crosses_a_room_nearly_as_fast_and_comes_to_rest():
    bang_bang = 2 * np.sqrt(19.5 / 5) - np.sqrt(2 * 0.5 / 5)
    assert crossing_time(0.3) <= 1.25 * bang_bang


def test_the_simulated_robot_lags_and_holds_its_last_command():
    filt = cj.SafetyFilter(POINT, cj.SafeSet(ROOM), dt=0.1)
    world = cj.Uncertainty(lag=np.array([0.3, 0.002]), missed=2, missed_chance=1.0)
    run = cj.simulate(
        filt, lambda t, x: jnp.full(2, 1 + t), [1, 1, 0, 0], 0.9, filtered=False, uncertainty=world
    )

    def rates(t, y):
        command = 1 + 0.3 * np.floor(t / 0.3)
        return [*y[2:4], *y[4:] / 2, *(command - y[4:]) / [0.3, 0.002]]

    exact = solve_ivp(rates, (0, 0.9), [1, 1, 0, 0, 0, 0], "Radau", rtol=1e-9, atol=1e-11).y[:4, -1]
    np.testing.assert_allclose(run.xs[-1], exact, atol=2e-5)


def test_what_is_proved_estimated_and_refuted():
    filt, known = designed(lag=0.3, missed=1), cj.Uncertainty(lag=0.3, missed=1)
    certificate = cj.certify(filt)
    assert (
        certificate.verdict == certificate["lag"].status == certificate["missed"].status == "proved"
    )
    assert certificate["lag"].figures["margin"] == pytest.approx(5 * 0.3**2 / 2)
    for world in dict(lag=0.36), dict(lag=(0.2, 0.3)), dict(lag=0.3, missed=2), dict(missed=1):
        assert cj.certify(filt, cj.Uncertainty(**world)).verdict == "refuted"
    stronger = dataclasses.replace(filt, inputs=cj.Ball(12.0))
    assert cj.certify(stronger)["lag"].status == "refuted"
    assert cj.certify(cj.design(POINT, ROOM, **LIMITS, rule="bounded"), known).verdict == "refuted"


def test_a_start_must_have_room_for_the_lag():
    safe_set = designed(lag=0.3).safe_set
    assert safe_set.stop([5, 4, 2, 0])[0] == pytest.approx(5 + 0.3 * 2 + 4 / (2 * 4.75), abs=0.03)
    assert safe_set.barrier([8.9, 4, 2, 0]) > 0 > safe_set.barrier([9.1, 4, 2, 0])
    assert safe_set.barrier([-0.1, 4, 2, 0]) < 0  # though the point that leads it is inside


@pytest.mark.slow
def test_the_call_models_the_lag_and_has_its_gradient():
    filt, x, acting = designed(lag=0.3), jnp.array([8.7, 4, 2, 0.3]), jnp.array([1.0, -2])
    out = filt(x, [9.0, 1], acting=acting)
    assert out.ok and out.u[0] < 8
    np.testing.assert_allclose(out.acting, out.u + (acting - out.u) * np.exp(-0.05 / 0.3))
    slope = jax.grad(lambda a: filt(x, [9.0, 1], acting=a).u[0])(acting)[0]
    sides = [filt(x, [9.0, 1], acting=acting.at[0].add(h)).u[0] for h in (1e-6, -1e-6)]
    assert slope == pytest.approx(float(sides[0] - sides[1]) / 2e-6, rel=1e-4) and slope < 0
    broken = filt(x, [9.0, 1], acting=[np.nan, 0])
    assert broken.status == cj.Status.NOT_FINITE and np.isfinite([broken.u, broken.acting]).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: designed(lag=0.3)([1, 1, 0, 0], [0, 0]), "pass the input that acts now"),
        (lambda: designed(missed=1)([1, 1, 0, 0], [0, 0], acting=[0, 0]), "Leave it out"),
        (lambda: cj.Uncertainty(lag=(0.3, 0.1)), "A pair is a range"),
        (lambda: cj.Uncertainty(lag=-0.1), "at least 0"),
        (lambda: cj.Uncertainty(missed=21), "at most"),
        (lambda: designed(lag=[0.1, 0.2, 0.3]), "one number or 2"),
        (lambda: designed(lag=(0.01, 2.0)), "narrower range"),
        (lambda: designed(lag=0.1, smoothing=0.1, missed=1), "not both"),
        (lambda: cj.Fleet(designed(missed=1), 0.1), "misses a command"),
        (
            lambda: cj.design(POINT, ROOM, dt=0.1, uncertainty=cj.Uncertainty(lag=0.1)),
            "give limits",
        ),
        (
            lambda: cj.design(
                cj.systems.TwoLinkArm(), ROOM, **LIMITS, uncertainty=cj.Uncertainty(lag=1)
            ),
            "linear dynamics",
        ),
        (lambda: cj.systems.Multirotor(max_thrust=1.05), "max_thrust must be above"),
    ],
)
def test_what_cannot_work_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_multirotor_keeps_its_tilt_and_thrust():
    drone = cj.systems.Multirotor(
        drag=[0.3, 0.3, 0.1], max_tilt=0.5, max_thrust=1.7, min_thrust=0.7
    )
    level, upright = drone.inputs.parts
    down, up = (9.81 + bound[2] for bound in (upright.lower, upright.upper))
    assert np.arctan(level.radius[0] / down) == pytest.approx(0.5)
    assert np.hypot(level.radius[0], up) == pytest.approx(1.7 * 9.81)
    np.testing.assert_allclose(drone.acceleration([0, 0, 0, 2, 0, -1], [1, 1, 1]), [0.4, 1, 1.1])


def test_it_is_saved_as_version_3_and_read_from_a_scenario(tmp_path):
    (tmp_path / "drone.toml").write_text(
        """version = 1
        system = { kind = "multirotor", max_tilt = 0.5 }
        region = { lower = [0, 0, 0], upper = [30, 20, 10] }
        limits = { inputs = "multirotor", velocity = { radius = 4.0 } }
        filter = { dt = 0.02 }
        policy = { kind = "hostile", acceleration = 9.0 }
        [uncertainty]
        design = true
        lag = { lower = [0.12, 0.12, 0.05], upper = [0.15, 0.15, 0.07] }
        smoothing = 0.1"""
    )
    filt = cj.load_scenario(tmp_path / "drone.toml").filter
    cj.save_filter(filt, tmp_path / "lag.json")
    assert json.loads((tmp_path / "lag.json").read_text())["version"] == 3
    assert cj.load_filter(tmp_path / "lag.json") == filt
    assert eqx.tree_equal(cj.load_filter(VERSION_3 / "lag.json").uncertainty, filt.uncertainty)
    assert filt._lag.acting_shape == (2, 3)


@pytest.mark.slow
def test_drag_that_outbrakes_the_plan_is_certified_and_one_too_strong_is_refused():
    def among_gusts(drag):
        drone = cj.systems.Multirotor(drag=drag, max_tilt=0.45, max_thrust=1.35, min_thrust=0.7)
        world = cj.Uncertainty(lag=0.08, smoothing=0.15, disturbance=1.3)
        limits = dict(inputs=drone.inputs, velocity=cj.Box(-3, 3), dt=0.02, uncertainty=world)
        return cj.design(drone, cj.Region.box([0, 0, 0], [20, 20, 8]), **limits)

    assert cj.certify(among_gusts([0.4, 0.4, 0.8])).verdict == "estimated"
    with pytest.raises(ValueError, match="drag at top speed"):
        among_gusts([0.1, 0.1, 2.0])
