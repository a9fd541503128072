"""A certificate is about the constraint, the world and the fleet that it was given."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from cbfjax._certify.constraints import _speed_left, constraints_claim
from cbfjax._stopping.brake import Brake
from cbfjax.constraints import Avoid, Constraint, Function

LINE, RAIL = cj.systems.DoubleIntegrator(1), cj.Region.box([0], [12])
LIMITS = dict(inputs=cj.Ball(1.5), velocity=cj.Ball(2.5), dt=0.1)
DRIVE, YARD = cj.systems.DifferentialDrive(), cj.Region.box([-3, -3], [3, 3])
WHEELS = dict(inputs=cj.Box(-1, 1), velocity=cj.Box(-1.5, 1.5), dt=0.1)


class Declared(Constraint):
    rule: object = eqx.field(static=True)

    def margins(self, segment):
        return jnp.atleast_1d(self.rule(segment))

    @property
    def assumptions(self):
        return {"the author says so": "derived"}


def claim_about(constraint, system=LINE, region=RAIL, limits=LIMITS):
    filt = cj.design(system, region, **limits, constraints=[constraint])
    return constraints_claim(filt, jax.random.key(0))


@pytest.mark.parametrize(
    "slow_enough",
    [lambda way: 0.8 - jnp.abs(way.velocity), lambda way: 0.5 - way.time],
    ids=["velocity", "time"],
)
def test_a_slow_zone_that_the_brake_enters_too_fast_is_refuted(slow_enough):
    zone = Declared(lambda way: jnp.maximum(jnp.abs(way.start - 4) - 0.7, slow_enough(way)))
    claim = claim_about(zone)
    q, v = claim.state
    # It heads for the zone from outside, and the brake leaves it too much speed there.
    assert claim.status == "refuted" and (4 - q) * v > 0 and abs(q - 4) > 0.7
    assert v**2 - 2 * 0.95 * 1.5 * (abs(q - 4) - 0.7) > 0.7**2


def test_margins_that_read_the_speed_or_are_no_lengths_are_only_estimated():
    assert claim_about(Declared(lambda way: 2 - jnp.abs(way.velocity))).status == "estimated"
    steep = claim_about(Declared(lambda way: 30 * (jnp.minimum(way.start, way.end) - 1)))
    assert steep.status == "estimated" and "a slope of 30" in steep.text


def test_the_probes_slow_down_as_the_brake_does():
    brake, v = Brake(jnp.asarray(2.0), cj.Ball(1.5)), jnp.array([3.0])
    shares = jnp.linspace(0, 1, 40)
    left = _speed_left(brake, brake.time(v), shares)
    reaches = jax.vmap(lambda share: brake.segment(v, share * v).reach[0])(left)
    np.testing.assert_allclose(reaches, shares * brake.segment(v, v).reach[0], atol=1e-12)


def test_on_wheels_margins_that_read_the_speed_are_refuted():
    hidden = Declared(lambda way: jnp.where(way.velocity[0] > 0.5, 1 - way.start[0], 1.0))
    claim = claim_about(hidden, DRIVE, YARD, WHEELS)
    assert claim.status == "refuted" and "position alone" in claim.text


@pytest.mark.slow
def test_on_wheels_a_constraint_is_probed_and_the_slope_of_h_is_declared():
    def ends_alone(way):
        return jnp.abs(jnp.stack([way.start[0], way.end[0]])) - 0.01

    assert claim_about(Declared(ends_alone), DRIVE, YARD, WHEELS).status == "refuted"
    pond = claim_about(Function(lambda q: jnp.sum(q**2) - 1, 2.0), DRIVE, YARD, WHEELS)
    assert pond.status == "estimated"
    assert pond.assumptions["the slope of h where it is 0"] == "sampled"


@pytest.mark.slow
def test_a_design_for_a_sensors_error_proves_nothing_about_noise():
    seeing = dict(constraints=[Avoid(cj.Body.ball(0.1))], stand_off=0.2)
    filt = cj.design(
        LINE, RAIL, **LIMITS, **seeing, uncertainty=cj.Uncertainty(obstacle_error=0.02)
    )
    assert cj.certify(filt).verdict == "proved"
    noisy = cj.certify(filt, cj.Uncertainty(noise=2e-4))["noise"]
    assert noisy.status == "refuted" and "runs" in noisy.text  # It rides its speed limit.


@pytest.mark.parametrize(
    "robot", [(LINE, RAIL, LIMITS), (DRIVE, YARD, WHEELS)], ids=["point", "wheels"]
)
def test_a_world_without_the_designed_delay_is_refuted(robot):
    (system, region, limits), seeing = robot, [Avoid(cj.Body.ball(0.1))]
    world = cj.Uncertainty(obstacle_error=0.02, delay=0.2)
    filt = cj.design(system, region, **limits, constraints=seeing, uncertainty=world)
    claims = (
        cj._certify.wheels.rolling_claims
        if system is DRIVE
        else cj._certify.robustness.uncertainty_claims
    )
    found = claims(filt, cj.Uncertainty(obstacle_error=0.02), jax.random.key(0))
    assert {claim.name: claim.status for claim in found}["delay"] == "refuted"


@pytest.mark.slow
def test_an_uncertain_fleet_is_run():
    gusts = cj.Uncertainty(disturbance=0.2)
    fleet = cj.Fleet(cj.design(LINE, RAIL, **LIMITS, uncertainty=gusts), [0.2, 0.3])
    certificate = cj.certify(fleet)
    figures = certificate["fleet"].figures
    assert certificate.verdict == "estimated" and (figures["robots"], figures["unsafe"]) == (2, 0)
    assert 0 < figures["clearance"] < 0.2  # They do meet.
    storm = cj.Uncertainty(disturbance=1.2)
    claim = cj._certify.fleets.fleet_claim(fleet, "proved", storm, jax.random.key(0))
    assert claim.status == "refuted" and claim.figures["clearance"] < 0
    assert "fit" in cj.certify(cj.Fleet(fleet.filter, 7.0))["fleet"].text
