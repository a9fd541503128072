"""Filters that are designed for a world that differs from the model, and the way back."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import hexagon, point_filter
from benchmarks.hostile import coast, excess, in_wind, pushed
from benchmarks.studies.endurance import in_hexagon
from benchmarks.studies.uncertainty import POINT, ROOM, WORLD, depths, flight_home, room_filters

KEY, STILL = jax.random.key(0), jnp.zeros(2)


def blown(filt, wind=1.0, size=10.0, aim=STILL, starts=None):
    starts = (
        room_filters()[0].safe_set.sample(KEY, 32) if starts is None else jnp.tile(starts, (32, 1))
    )
    return in_wind(filt, starts, KEY, size, wind, 0.005, 600, 2, aim)


@pytest.mark.slow
def test_the_designed_filter_holds_where_the_plain_one_escapes():
    robust, plain = room_filters()
    xs, out = blown(robust)
    assert out.ok.all() and 0 < depths(xs).min() < 0.5
    assert depths(blown(plain)[0]).min() < 0


def test_it_still_crosses_the_room_quickly():
    xs = blown(room_filters()[0], 0.0, 0.0, jnp.array([5.0, 0]), jnp.array([0.5, 10, 0, 0]))[0]
    bang_bang = 2 * np.sqrt(19.5 / 5) - np.sqrt(2 * 0.5 / 5)
    assert 0.05 * np.flatnonzero(xs[0, :, 0] >= 19.5)[0] <= 1.4 * bang_bang


def test_beyond_its_bounds_it_stops_saying_ok():
    xs, out = blown(room_filters()[0], wind=4.0)
    assert np.any(depths(xs) < 0) and not np.any(out.ok & (depths(xs) < 0))


@pytest.mark.slow
def test_the_papers_brake_holds_too():
    limits = dict(inputs=cj.Box(-5, 5), velocity=cj.Box(-3, 3), dt=0.05)
    filt = cj.design(POINT, ROOM, **limits, rule="brake", uncertainty=WORLD)
    xs, out = in_wind(filt, filt.safe_set.sample(KEY, 32), KEY, 10.0, 1.0, 0.005, 600, 2)
    assert (
        out.ok.all() and 0 < depths(xs).min() < 0.5 and excess(limits["velocity"], xs[..., 2:]) < 0
    )


def test_a_push_and_a_delay_are_proved_and_a_larger_one_is_not():
    world = cj.Uncertainty(disturbance=1.0, delay=0.1)
    filt = cj.design(
        POINT, ROOM, inputs=cj.Ball(5), velocity=cj.Ball(4), dt=0.05, uncertainty=world
    )
    certificate = cj.certify(filt)
    assert certificate.verdict == "proved" and certificate["delay"].figures["margin"] > 0
    assert cj.certify(filt, cj.Uncertainty(disturbance=0.5, delay=0.1)).verdict == "proved"
    assert (
        cj.certify(filt, uncertainty=cj.Uncertainty(disturbance=1.2, delay=0.1)).verdict
        == "refuted"
    )
    assert cj.certify(room_filters()[1], uncertainty=world).verdict == "refuted"


@pytest.mark.slow
def test_noise_is_estimated_with_its_chance():
    certificate = cj.certify(room_filters()[0])
    assert certificate.verdict == "estimated"
    assert certificate["noise"].figures["chance"] == pytest.approx(4 * 1.973e-9, rel=1e-3)


def test_too_much_is_refused_with_the_most_that_can_be_met():
    def build(bound):
        return cj.design(
            POINT, ROOM, inputs=cj.Ball(5), dt=0.05, uncertainty=cj.Uncertainty(disturbance=bound)
        )

    with pytest.raises(ValueError, match="largest") as error:
        build(6.0)
    most = float(re.search(r"disturbance = ([\d.]+\d)", str(error.value))[1])
    assert cj.certify(build(most)).verdict != "refuted" and 2 < most < 5 / np.sqrt(2)
    with pytest.raises(ValueError, match="largest"):
        build(1.05 * most)


def test_pending_inputs_are_required_and_predicted():
    with pytest.raises(ValueError, match="pending"):
        room_filters()[0]([10.0, 10, 0, 0], [0.0, 0])
    filt, x = point_filter(ROOM, dt=0.05), jnp.array([19.0, 10, 1.5, 0])
    pending, u_nom = jnp.array([[1.0, 0], [2.0, 1.0]]), jnp.array([9.0, 0])
    later = coast(coast(x, pending[0], 0.05), pending[1], 0.05)
    np.testing.assert_allclose(filt(x, u_nom, pending=pending).u, filt(later, u_nom).u, atol=1e-9)
    assert filt(later, u_nom).u[0] < filt(x, u_nom).u[0] - 1


@pytest.mark.slow
@pytest.mark.parametrize("masses", [(1.2, 1.2), (0.8, 1.2), (0.8, 0.8)])
def test_an_arm_with_wrong_masses(masses):
    model, world = cj.systems.TwoLinkArm(gravity=9.81), cj.Uncertainty(spread={"masses": 0.2})
    limits = dict(inputs=cj.Box(-40, 40), velocity=cj.Box(-3, 3), dt=0.005)
    filt, plant = (
        cj.design(model, hexagon(), **limits, uncertainty=world),
        cj.systems.TwoLinkArm(masses, gravity=9.81),
    )
    xs, out = pushed(filt, filt.safe_set.sample(KEY, 32), KEY, 60.0, 200.0, 1000, plant=plant)
    assert out.ok.all() and in_hexagon(xs[..., :2]).all() and out.clearance.min() < 0.1
    assert -0.5 < excess(limits["velocity"], xs[..., 2:]) <= 0


def test_a_pilot_flying_home_is_let_through():
    # 8 m/s by a first-order lag, cut to 5 m/s², is back from 30 m after 4.9 s.
    assert flight_home("brake") <= 1.2 * 4.9


def test_outside_a_command_is_changed_only_as_needed():
    filt = point_filter(ROOM, 1.0, velocity=cj.Box(-2, 2), inputs=cj.Box(-5, 5), dt=0.05)
    x, fallback = jnp.array([-3.0, 10, 0, 0]), 2 / (1 + 0.025)
    away, home = filt(x, jnp.array([-5.0, 1.0])), filt(x, jnp.array([4.0, 1.0]))
    np.testing.assert_allclose([away.u, home.u], [[fallback, 1], [4, 1]], atol=1e-6)
    assert away.status == home.status == cj.Status.OUTSIDE
