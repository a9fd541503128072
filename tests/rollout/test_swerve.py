"""Backups that swerve, and what a wheeled robot must keep under any backup."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import cbfjax as cj
from benchmarks.studies import swerving as study
from cbfjax._design.rollout import _task
from cbfjax._rollout.conditions import conditions_of
from cbfjax._rollout.flow import Chord

Swerve, POINT = cj.backups.Swerve, cj.systems.DoubleIntegrator
ROOM, UNIT = cj.Region.box([0, 0], [6, 4]), cj.Box(-1, 1)
CAR = cj.systems.Car(0.6, 0.5, grip=1.5, max_acceleration=[0.4, 0.2])
# It rests in the corridor if it brakes along y first, and a straight stop ends in the wall.
CORNERING = np.array([1, 0.7, 1.8, 0.5])


def task_for(system, inputs=UNIT, velocity=UNIT, region=ROOM):
    velocity = system._speed_limits(velocity) if isinstance(system, cj.systems.Car) else velocity
    return _task(system, region, inputs, velocity, 0.1, (), None)


@pytest.mark.parametrize("turn", [0, 1, -0.3, np.nan, [], [[0.5]], [0.2, 1.5]])
def test_a_turn_is_a_share(turn):
    with pytest.raises(ValueError, match="turn"):
        Swerve(turn)


def swinging(q):
    return (q + jnp.sin(q))[None]


@pytest.mark.parametrize(
    ("system", "options", "reason"),
    [
        (cj.systems.TwoLinkArm(), {}, "not for TwoLinkArm"),
        (POINT(1), dict(region=cj.Region.box([0], [1])), "2 or 3 dimensions"),
        (POINT(2), dict(inputs=None), "limits on each input"),
        (POINT(2), dict(inputs=cj.Box(0, 1)), "inputs must have 0"),
        (POINT(2), dict(velocity=cj.Box(0, 1)), "velocity must have 0"),
        (POINT(2), dict(dt=1e-4), "holds to stop"),
        (CAR, dict(velocity=None), "each component of its velocity"),
        (
            CAR,
            dict(velocity=cj.Box(0, 1), uncertainty=cj.Uncertainty(disturbance=0.01)),
            "no reverse",
        ),
        (CAR, dict(constraints=[cj.constraints.Avoid(cj.Body(swinging, 0.1))]), "one rigid piece"),
    ],
)
def test_what_cannot_swerve_is_refused(system, options, reason):
    options = dict(region=ROOM, inputs=UNIT, velocity=UNIT, dt=0.1) | options
    with pytest.raises(ValueError, match=reason):
        cj.design(system, **options, backup=Swerve())


@pytest.mark.parametrize(
    ("system", "region", "inputs", "start"),
    [
        pytest.param(
            POINT(3, 2.0),
            ROOM.extrude(0, 3),
            cj.Ball(2.0),
            [1, 2, 1, 1, 0, 0],
            marks=pytest.mark.slow,
        ),
        (CAR, ROOM, UNIT, [1, 2, 0, 1, 0]),
        pytest.param(
            cj.systems.DifferentialDrive(),
            ROOM,
            UNIT,
            [1, 2, 0, 1, 0],
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            cj.systems.Omnidirectional(),
            ROOM,
            UNIT,
            [1, 2, 0, 1, 0, 0],
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["point", "car", "drive", "omni"],
)
def test_each_comes_to_rest_on_its_own_side(system, region, inputs, start):
    task = task_for(system, inputs, region=region)
    policies, x = Swerve().policies(task), jnp.asarray(start, float)
    ends = np.array([task.course.states(one, x, one.holds)[-1] for one in policies])
    assert np.abs(system.layout.braked(system.layout.split(ends)[1])).max() < 1e-12
    assert ends[0, :2] == pytest.approx([1.5, 2], abs=2e-3)  # v²/2a
    assert ends[1, 1] - 2 == pytest.approx(2 - ends[2, 1]) and ends[1, 1] > 2.01
    assert region.dim == 2 or np.all(ends[:, 2] == 1)

    flow, left = task.course.flow, policies[1]
    assert left.proof(flow, inputs) and not left.proof(flow, cj.Box(-0.9, 0.9))
    learnt = left.with_parameters(left.parameters(None, None) + 1, None)
    assert left.turn < learnt.turn < 1 and policies[0].parameters(None, None) is None
    assert left.with_parameters(left.parameters(None, None), None).turn == pytest.approx(left.turn)


def test_a_footprint_is_clear_along_a_chord_of_poses():
    body, post = cj.Body.footprint(study.OUTLINE), cj.Obstacles([[0.0, 0.0]], 0.5)
    yard = cj.Region.box([-8, -8], [8, 8])
    listed = cj.constraints.Inside(body, yard), cj.constraints.Avoid(body, post)
    *_, inside, avoid = conditions_of(CAR, yard, UNIT, [one._fitted(yard, False) for one in listed])
    rng, count = np.random.default_rng(0), 400
    starts = rng.uniform(-6, 6, (count, 5))
    steps, errors = rng.uniform(-1, 1, (count, 5)), rng.uniform(0, 0.1, (count, 5))
    steps[::2, :2], errors[::4] = 0, 0  # A turn on the spot has nothing but its sag.
    found = jax.jit(jax.vmap(lambda chord: (inside.margins(chord), avoid.margins(chord))))(
        Chord(starts, starts + steps, errors)
    )
    shares, signs = np.linspace(0, 1, 41)[:, None, None], rng.choice([-1, 1], (41, count, 5))
    bodies = study.footprints(starts + shares * steps + signs * errors)
    corners = shapely.get_coordinates(bodies).reshape(41, count, -1)
    truths = 8 - np.abs(corners).max(2), shapely.distance(bodies, shapely.Point(0, 0)) - 0.5
    for margins, truth in zip(found, truths, strict=True):
        least, truth = np.min(margins, axis=1), truth.min(0)
        assert np.all(least <= truth) and 20 < np.sum(least < 0) < count - 100
        assert np.median((truth - least)[::4]) < 2 * body.overshoot


def test_a_car_keeps_its_own_limits_under_any_policy():
    """This one asks for all that it can get, and the course cuts it or refuses it."""
    course = task_for(CAR, velocity=cj.Box(0, 2)).course

    @jax.jit
    def least(v, later):
        start, end = (jnp.r_[3.0, 2, 0, one] for one in (v, later))
        return jnp.min(course.margins(Chord(start, end, 0 * start)))

    kept = [[0, 0], [0, 0.45], [1.9, 0.2]]
    broken = [[-1e-6, 0], [2.1, 0], [0.1, 0.55], [0.1, -0.55], [1.9, 0.3], [1.9, -0.3]]
    for v in map(np.array, kept):
        assert least(v, v) > 0.01
        assert all(least(v, w) < 0 and least(w, v) < 0 for w in map(np.array, broken))
    # Both ends have grip to spare, and the middle has none.
    assert least(np.array([1.99, 0.215]), np.array([1.3, 0.48])) < 0

    def sent(course, speed, wanted):
        policy = cj.backups.Policy(lambda x: jnp.array([wanted, 0]), 1.0, lambda x: 1 - x[3] ** 2)
        return course.input(policy, jnp.array([3, 2, 0, speed, 0]))[0]

    found = [sent(course, *pair) for pair in ((1, 9.0), (1, -9.0), (0.03, -9.0), (0, -9.0))]
    assert found == pytest.approx([0.4, -1, -0.3, 0], abs=1e-4)
    reversing = task_for(CAR).course
    found = [sent(reversing, *pair) for pair in ((-0.5, -9.0), (-0.5, 9.0), (0.03, -9.0))]
    assert found == pytest.approx([-0.2, 1, -0.5], abs=1e-4)


@pytest.mark.slow
def test_a_point_turns_the_corner_safely_in_float32():
    with jax.enable_x64(False):
        filt = study.point_filter(0.1, backup=Swerve())
        rooms, outs = study.hostile_point(filt, 32, 150)
        calm = np.tile([1, 0.5, 0.5, 0], (32, 1))
        xs = np.r_[[CORNERING], calm[1:]].astype(np.float32)
        out = study._calls(filt, xs, np.tile(np.float32([0.5, 0]), (32, 1)))
    assert outs.ok.all() and min(rooms.values()) >= 0 and rooms["walls"] < 0.02
    stop = CORNERING[:2] + CORNERING[2:] * np.abs(CORNERING[2:]).max() / 2
    assert out.ok.all() and not study.ELL.covers(shapely.Point(stop))
    assert out.u[1] == pytest.approx([0.5, 0], abs=1e-5)


@pytest.fixture(scope="module")
def point():
    return study.point_filter(0.1, backup=Swerve())


@pytest.mark.exhaustive
def test_the_gradient_against_differences(point):
    def sent(both):
        return jnp.sum(point(both[:4], both[4:]).u * jnp.array([1, 0.7]))

    both = np.r_[1.02, 0.71, 1.73, 0.52, 0.9, 0.8]
    slope = jax.grad(sent)(both)
    differences = [(sent(both + step) - sent(both - step)) / 2e-7 for step in 1e-7 * np.eye(6)]
    assert np.abs(slope[:4]).max() > 0.1
    assert slope == pytest.approx(np.array(differences), rel=1e-4, abs=1e-5)


@pytest.mark.exhaustive
def test_a_point_is_proved_unless_its_inputs_shrink(point):
    assert cj.certify(point).verdict == "proved"
    assert cj.certify(dataclasses.replace(point, inputs=cj.Box(-0.8, 0.8))).verdict != "proved"


@pytest.mark.exhaustive
@pytest.mark.parametrize("is_double", [True, False], ids=["float64", "float32"])
def test_a_car_passes_a_post_that_it_could_not_stop_for(is_double):
    with jax.enable_x64(is_double):
        filt = study.car_filter(backup=Swerve())
        rooms, outs = study.hostile_car(filt, 32, 200)
        assert outs.ok.all() and min(rooms.values()) >= 0
        assert max(rooms[name] for name in ("reverse", "engine")) < 1e-3
        rooms, outs, slowest, speed, gap = study.passing(filt, 32)
    assert outs.ok.all() and min(rooms.values()) >= 0
    assert speed**2 / (2 * study.BRAKING) > gap and slowest**2 / (2 * study.BRAKING) > gap
