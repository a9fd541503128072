"""A certificate or a status says no more than is true."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.hostile import coast
from cbfjax.constraints import Avoid, Constraint, Function, SelfCollision

POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([-2, -2], [2, 2])
LIMITS = dict(inputs=cj.Ball(4.0), velocity=cj.Ball(2.0), dt=0.05)


def claim_about(*constraints, error=0.0):
    filt = cj.design(POINT, ROOM, **LIMITS, constraints=constraints)
    return cj.certify(cj.SetpointFilter(filt, error))["constraints"]


class OffTheDisc(Constraint):
    def margins(self, segment):
        return jnp.linalg.norm(jnp.stack([segment.start, segment.end]), axis=1) - 0.15


class InTheDisc(Constraint):
    def margins(self, segment):
        return 1.5 - jnp.linalg.norm(jnp.stack([segment.start, segment.end]), axis=1)


class Declared(InTheDisc):
    @property
    def assumptions(self):
        return {"a disc is convex": "derived"}


class Wider(Avoid):
    pass


def test_a_kind_is_proved_only_if_it_says_why():
    assert claim_about(InTheDisc()).status == "estimated"
    declared = claim_about(Declared())
    assert declared.status == "proved" and "a disc is convex (derived)" in declared.text
    assert (
        "unknown"
        in cj._certify.constraints.assumptions_of(
            cj.SafeSet(ROOM, constraints=[Wider(cj.Body.ball(0.1))]).constraints[0]
        ).values()
    )


def test_margins_that_miss_the_middle_of_the_segment_are_refuted():
    claim = claim_about(OffTheDisc())
    q, v = np.split(np.array(claim.state), 2)
    assert claim.status == "refuted"
    assert abs(q[0] * v[1] - q[1] * v[0]) / np.linalg.norm(v) < 0.15 and q @ v < 0


def test_a_tracking_error_keeps_off_a_small_keep_out():
    post = Function(lambda q: jnp.sum(q**2) - 0.05**2, curvature=2.0)
    guard = cj.SetpointFilter(cj.design(POINT, ROOM, **LIMITS, constraints=[post]), 0.3)
    grid = np.stack(np.meshgrid(*[np.linspace(-0.8, 0.8, 81)] * 2), -1).reshape(-1, 2)
    safe = jax.vmap(guard.filter.safe_set.barrier)(np.hstack([grid, 0 * grid])) >= 0
    nearest = np.linalg.norm(np.maximum(np.abs(grid[safe]) - 0.3, 0), axis=1)
    assert 0.05 <= nearest.min() < 0.1
    assert guard.filter.safe_set.constraints[0].assumptions == {
        "the curvature of h": "stated",
        "the slope of h where it is 0": "sampled",
    }


def test_what_was_sampled_about_a_body_is_declared():
    def beads(q):
        return jnp.array([[q[0], 0], [q[1], 1], [q[1], 1.05], [0, 3]])

    def sampled(uncertain=False, **stated):
        apart = SelfCollision(cj.Body(beads, 0.1, curvature=0.0, **stated))._fitted(ROOM, uncertain)
        return [what for what, known in apart.assumptions.items() if known == "sampled"]

    assert sampled() == ["which of them cannot move", "the pairs that are left out need no test"]
    assert not sampled(fixed=[3], pairs=[(0, 1)])
    assert sampled(True, fixed=[3], pairs=[(0, 1)]) == ["how far an error in q moves them"]


def test_a_changed_filter_or_world_is_certified_afresh():
    world = cj.Uncertainty(disturbance=0.6, delay=0.1)
    filt = cj.design(POINT, ROOM, **LIMITS, uncertainty=world)
    lighter = eqx.tree_at(lambda one: one.system.mass, filt, jnp.asarray(0.5))
    boxed = dataclasses.replace(filt.safe_set, braking=cj.Box(-1, 1))
    assert cj.certify(filt).verdict == "proved"
    assert cj.certify(lighter)["disturbance"].status == "refuted"
    assert cj.certify(dataclasses.replace(filt, safe_set=boxed)).verdict == "refuted"
    for delay in 0.0, 0.05, 0.15:
        assert cj.certify(filt, cj.Uncertainty(delay=delay))["delay"].status == "refuted"


def test_a_subclass_with_other_dynamics_is_no_point_mass():
    class Downhill(cj.systems.DoubleIntegrator):
        def affine(self, x):
            return jnp.array([3.9, 0]), jnp.eye(2)

    filt = cj.design(POINT, ROOM, **LIMITS, rule="bounded")
    claim = cj._certify.actuation.input_claim
    assert (
        claim(dataclasses.replace(filt, system=Downhill(2)), jax.random.key(0)).status == "refuted"
    )


@pytest.fixture(scope="module")
def in_an_ell():
    ell = cj.Region.box([0, 0], [9, 2]) | cj.Region.box([7, 0], [9, 9])
    filt = cj.design(POINT, ell, **LIMITS, constraints=[Avoid(cj.Body.ball(0.02))])

    def status(x, centre=(0, 9), velocity=(0, 0), speed=0.0, pending=(0, 0)):
        seen = cj.Obstacles([centre], 0.02, [velocity], speed)
        out = filt(x, [0.0, 0], seen, np.tile(np.array(pending, float), (8, 1)))
        return cj.Status(int(out.status)).name, out.u

    return status


def test_the_path_across_pending_inputs_is_tested(in_an_ell):
    cruising = [1.0, 1, 1.5, 0]
    for post in np.linspace(1.05, 1.55, 12):
        status, u = in_an_ell(cruising, (post, 1))
        assert status == "OBSTRUCTED" and u[0] < -3.9
        assert in_an_ell(cruising, (post, 1.045))[0] == "SOLVED"
    # It crosses the path half-way through the delay; or has gone by the time the robot is there.
    assert in_an_ell(cruising, (1.3, 0.6), (0, 2))[0] == "OBSTRUCTED"
    assert in_an_ell(cruising, (1.3, 0.9), (0, 2))[0] == "SOLVED"
    assert in_an_ell([1.0, 1, 0, 0], (1.1, 1), speed=1.0)[0] == "SOLVED"  # at rest before a person
    assert in_an_ell([6.8, 1.9, 1.3, 1.3])[0] == "OUTSIDE"  # across the corner, and inside again
    assert in_an_ell([1.0, 1, 2.5, 0], pending=(-3, 0))[0] == "OUTSIDE"  # too fast, for now


@pytest.mark.slow
def test_robots_that_pass_through_each_other_before_their_inputs_act():
    fleet = cj.Fleet(cj.design(POINT, ROOM, **LIMITS, rule="bounded"), 0.05)

    def statuses(apart):
        xs = np.array([[-0.2, 0, 1, 0], [0.2, apart, -1, 0]])
        return fleet(xs, np.zeros((2, 2)), pending=np.zeros((2, 8, 2))).status.tolist()

    assert statuses(0.09) == [cj.Status.OBSTRUCTED] * 2 and statuses(0.11) == [0, 0]


def test_a_blend_guards_the_cell_that_its_status_is_judged_in():
    # Left of the door, the upper cell has the higher level, though it does not hold the robot.
    ell = cj.Region.box([0, 0], [4, 1]) | cj.Region.box([3, 0], [4, 4])
    safe_set = cj.SafeSet(ell, 5.0, 0.5, braking=cj.Ball(3.0))
    filt = cj.SafetyFilter(POINT, safe_set, cj.Ball(40.0), 0.1, "blend", cj.Gains(10, 1, 1000, 1))
    x = jnp.array([2.99, 0.9, 0.8, 0.15])
    out = filt(x, [0.0, 40.0])
    assert out.ok and safe_set.stop(coast(x, out.u, 0.1))[1] <= 1
