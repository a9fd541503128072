import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbfjax as cj
from benchmarks import reference
from benchmarks.cases import arm_filter, ell, hexagon, point_filter
from benchmarks.studies import invariance

LINE = cj.Region.box([-1], [1])


def arm_brake(x, gamma):
    drift, gain = reference.arm_dynamics(x)
    return np.linalg.solve(gain, -drift - gamma * x[2:])


def test_delta_and_speed_in_closed_form():
    paper, corner = cj.certify(point_filter(hexagon(), 10.0)), cj.certify(point_filter(ell()))
    assert (paper.delta, corner.delta) == pytest.approx((np.pi / 2, 0.5))
    assert paper.verdict == corner.verdict == "proved"
    assert corner.max_speed == pytest.approx(2 * np.hypot(3.95, 0.95))
    assert all(claim.status == "proved" for claim in corner.claims)
    assert len(str(corner).splitlines()) == len(corner.claims) + 3
    assert json.loads(json.dumps(corner.to_dict(), allow_nan=False))["verdict"] == "proved"


def test_what_is_lost_is_named_and_does_not_touch_the_verdict():
    rooms = cj.Region.box([0, 0], [2, 2]) | cj.Region.box([1.9, 0], [4, 2])
    certificate = cj.certify(point_filter(rooms | cj.Region.box([0, 1], [0.1, 3]), 1.0, 0.1))
    assert certificate.verdict == "proved" and certificate["delta"].status == "refuted"
    assert certificate["positions"].figures["cells"] == [2]
    assert certificate["passages"].figures["cells"] == [[0, 1]]
    assert certificate["passages"].state[0] == pytest.approx(1.95)


def test_a_speed_limit_below_epsilon_loses_the_walls():
    for speed, status in (0.13, "refuted"), (0.15, "proved"):
        certificate = cj.certify(point_filter(ell(), velocity=cj.Ball(speed)))
        assert certificate["positions"].status == status


def test_an_empty_or_unbounded_safe_set_is_refuted():
    half_line = cj.Region.from_halfspaces([[1.0]], [0.0], allow_unbounded=True)
    for filt in point_filter(LINE, 1.0, 1.5), point_filter(half_line):
        assert cj.certify(filt).verdict == "refuted"


def test_the_brake_test_is_sharp_for_a_point_mass():
    def certificate(limit):
        return cj.certify(point_filter(LINE, 2.0, 0.1, inputs=cj.Box(-9, limit)))

    assert certificate(7.81).verdict == "proved"
    refuted = certificate(7.79)
    assert refuted.verdict == "refuted"
    np.testing.assert_allclose(refuted["input"].state, [1, -3.9], atol=1e-6)


@pytest.mark.slow
def test_the_arm_is_designed_and_refuted():
    arm, torque = cj.systems.TwoLinkArm(), cj.Ball(20.0)
    designed = cj.design(arm, hexagon(), inputs=torque)
    cautious = cj.design(arm, hexagon(), inputs=torque, rule="paper")
    assert 1.0 <= designed.safe_set.gamma < 1.14 and 0.2 < cautious.safe_set.gamma < 0.22
    assert cj.certify(designed).verdict == "estimated"
    assert cj.certify(cautious)["theorem_4_2"].status == "estimated"

    too_fast = arm_filter(3.0, inputs=torque)
    certificate = cj.certify(too_fast)
    state = np.array(certificate["input"].state)
    assert certificate.verdict == "refuted" and too_fast.safe_set.barrier(state) >= 0
    assert np.linalg.norm(arm_brake(state, 3.0)) == pytest.approx(
        certificate["input"].figures["needed"]
    )
    assert np.linalg.norm(arm_brake(state, 3.0)) > 20

    with pytest.raises(
        ValueError, match=r"Gravity alone .* needs 20\.22 of the 20 .* 0\.22\d* too much"
    ):
        cj.design(cj.systems.TwoLinkArm(gravity=9.81), hexagon(), inputs=torque)


@pytest.mark.parametrize("limit", [0.01, 2.0, 500.0])
def test_design_on_a_line(limit):
    filt = cj.design(
        cj.systems.DoubleIntegrator(1), LINE, inputs=cj.Box(-limit, limit), epsilon=1e-4
    )
    assert 0.9 <= filt.safe_set.gamma / np.sqrt(limit / 2) <= 1
    assert filt.safe_set.epsilon == 1e-4


def test_a_speed_limit_frees_gamma_from_the_size_of_the_map():
    system, field = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [1000, 1000])
    filt = cj.design(system, field, inputs=cj.Ball(5.0), velocity=cj.Ball(15.0))
    assert 0.3 <= filt.safe_set.gamma <= 1 / 3 and cj.certify(filt).verdict == "proved"
    assert cj.design(system, field, inputs=cj.Ball(5.0)).safe_set.gamma < 0.07


def test_designed_gains_behave_alike_at_any_scale():
    def answer(length):
        region, limit = cj.Region.box([0], [length]), cj.Box(-length, length)
        filt = cj.design(cj.systems.DoubleIntegrator(1), region, inputs=limit)
        out = filt(length * jnp.array([0.9, 0.07]), [length])
        return out.u[0] / length, out.alpha

    assert 0 < answer(1.0)[0] < 1
    np.testing.assert_allclose(answer(0.01), answer(1000.0), rtol=1e-6)


def test_design_needs_something_to_bound_gamma():
    with pytest.raises(ValueError, match="Nothing bounds gamma"):
        cj.design(cj.systems.DoubleIntegrator(1), LINE)


@pytest.mark.slow
def test_an_underactuated_system_that_passes():
    certificate = cj.certify(cj.load_scenario("sprung_load").filter)
    assert certificate.verdict == "estimated"
    assert certificate["authority"].figures["walls"] == [1, 3]
    # At the load's wall the best rate is k·z₂ − k·q₁ − c·v₁, least at the cart's far corner.
    assert certificate["input"].figures["rate"] == pytest.approx(
        2 * 2.98 + 2 * 0.5 - 3 * 0.98, abs=1e-3
    )


def test_an_underactuated_system_that_is_refuted():
    filt = cj.SafetyFilter(
        cj.systems.CartPole(), cj.load_scenario("cart_pole").filter.safe_set, cj.Ball(20.0)
    )
    certificate = cj.certify(filt)
    x = np.array(certificate["input"].state)
    assert certificate.verdict == "refuted" and abs(filt.safe_set.barrier(x)) < 1e-9
    (w, b), (drift, gain) = reference.cell_barriers(filt.safe_set)[0], filt.system.affine(x)
    zero = w[4:][np.abs(w @ x + b)[4:] < 1e-9]
    rates = [min(zero @ np.r_[x[2:], drift + gain[:, 0] * u]) for u in np.linspace(-20, 20, 401)]
    assert max(rates) < 0


@pytest.mark.slow
def test_a_hold_that_is_too_long_for_the_arm_is_refuted():
    certificate = cj.certify(arm_filter(10.0, dt=0.1))
    assert certificate.verdict == certificate["hold"].status == "refuted"


def test_the_input_claim_names_the_limit_with_the_least_share_to_spare():
    system = cj.systems.from_functions(lambda x: np.array([-90.0, 0]), lambda x: np.eye(2), 2, 2)
    safe_set = cj.SafeSet(cj.Region.box([-5, -5], [5, 5]), 1.0, 0.1, cj.Box(-1, 1))
    claim = cj.certify(cj.SafetyFilter(system, safe_set, cj.Box([-100, -3], [100, 3])))["input"]
    assert "needs 91 of the 100" in claim.text


def test_drift_at_a_speed_limit_is_named_and_design_reserves_for_it():
    # Over a hold at full speed this force drifts by 1 on average: the least reserve is about 0.5.
    system = cj.systems.from_functions(lambda x: 200 * x[:1], lambda x: np.eye(1), 1, 1)
    line, limits = cj.Region.box([-5], [5]), {"inputs": cj.Box(-1100, 1100), "dt": 0.01}
    hold = cj.certify(cj.SafetyFilter(system, cj.SafeSet(line, 2, 0.1, cj.Box(-1, 1)), **limits))
    assert hold["hold"].status == "refuted" and "raise speed_reserve" in hold["hold"].text
    designed = cj.design(system, line, velocity=cj.Box(-1, 1), **limits)
    assert designed.speed_reserve == 0.9 and cj.certify(designed).verdict == "estimated"


@pytest.mark.parametrize(
    ("kind", "union"),
    [*invariance.KINDS[:3], pytest.param(*invariance.KINDS[3], marks=pytest.mark.slow)],
)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_a_certified_filter_never_breaks_a_limit_or_fails(kind, union, seed):
    assert invariance.trial(seed, kind, union, runs=16, steps=150)[:2] == (0, 0)


@pytest.mark.slow
def test_the_arm_under_gravity_is_safe_once_designed():
    assert invariance.arm_under_gravity(256)[1].unsafe == 0
