"""Whole bodies, any h(q), and a kind of constraint that the package does not know."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.hostile import arcs, coast, pushed

KEY, KINDS = jax.random.key(0), cj.constraints
BALL, FLOOR = np.array([1.2, 1.4]), cj.Region.from_halfspaces([[0, 1]], [0.5], allow_unbounded=True)
LIMITS = dict(inputs=cj.Box(-6, 6), velocity=cj.Box(-2, 2), dt=0.02)
JOINTS = cj.Region.box([-3, -3, -3], [3, 3, 3])


def beads(q, xp=jnp):
    """The base, and the ends of three links of 0.8."""
    angles = xp.cumsum(q, axis=-1)
    links = 0.8 * xp.stack([xp.cos(angles), xp.sin(angles)], axis=-1)
    return xp.concatenate([0 * links[..., :1, :], xp.cumsum(links, axis=-2)], axis=-2)


BODY = cj.Body(beads, 0.2, names=["base", "elbow", "wrist", "hand"])


def snake(**options):
    constraints = [
        KINDS.Inside(BODY, FLOOR),
        KINDS.Avoid(BODY, cj.Obstacles([BALL], 0.3)),
        KINDS.SelfCollision(BODY),
    ]
    return cj.design(
        cj.systems.DoubleIntegrator(3), JOINTS, **LIMITS, constraints=constraints, **options
    )


def clearances(q):
    """From the floor, the ball and itself."""
    p = beads(np.asarray(q), np)
    apart = np.linalg.norm(p[..., [0, 0, 1], :] - p[..., [2, 3, 3], :], axis=-1) - 0.4
    ball = np.linalg.norm(p[..., 1:, :] - BALL, axis=-1) - 0.5
    return np.stack([kind.min(axis=-1) for kind in (p[..., 1:, 1] + 0.3, ball, apart)], axis=-1)


@pytest.mark.slow
def test_the_safe_set_holds_only_states_whose_whole_segment_is_clear():
    safe_set = snake().safe_set
    xs = np.asarray(safe_set.sample(KEY, 64))
    q, z = xs[:, None, :3], np.asarray(jax.vmap(safe_set.stop)(xs))[:, None]
    assert clearances(q + np.linspace(0, 1, 50)[:, None] * (z - q)).min() > 0
    assert "SelfCollision: base and hand" in safe_set.names and "Inside: base" not in safe_set.names
    assert cj.certify(snake())["constraints"].status == "estimated"


@pytest.mark.slow
def test_a_hostile_arm_comes_near_everything_and_touches_nothing():
    filt = snake()
    xs, out = pushed(filt, filt.safe_set.sample(KEY, 32), KEY, 20.0, 60.0, 500)
    least = clearances(arcs(xs, out.u, filt.dt)).min(axis=(0, 1, 2))
    assert out.ok.all() and np.all((least > 0) & (least < 0.03)) and np.mean(out.guard == 1) < 0.01
    assert np.abs(xs[..., 3:]).max(axis=(0, 1)).min() > 1.9
    slow = np.abs(xs[..., 3:]).max(axis=-1) < 1e-3
    named = np.array([name.split(":")[0] for name in filt.safe_set.names])[out.nearest][slow]
    true = np.sort(clearances(xs[..., :3])[slow], axis=1)
    kinds = np.array(["Inside", "Avoid", "SelfCollision"])[
        clearances(xs[..., :3])[slow].argmin(axis=1)
    ]
    assert slow.any() and np.all((named == kinds) | (true[:, 1] - true[:, 0] < 1e-3))


@pytest.mark.slow
def test_a_body_among_boxes_in_a_union_and_in_wind():
    world, body = (
        cj.Uncertainty(disturbance=0.5),
        cj.Body(lambda q: jnp.stack([q, q + 0.3]), 0.1, curvature=0),
    )
    rooms = cj.Region.box([0, 0], [4, 1.5]) | cj.Region.box([2, 0], [4, 4])
    constraints = [KINDS.Inside(body, rooms), KINDS.Avoid(body)]
    filt = cj.design(
        cj.systems.DoubleIntegrator(2),
        cj.Region.box([-1, -1], [5, 5]),
        **LIMITS,
        constraints=constraints,
        uncertainty=world,
    )
    windy = cj.systems.from_functions(lambda x: 0.5 * jnp.sign(x[2:]), lambda x: jnp.eye(2), 2, 2)
    seen, starts = (
        cj.Obstacles.boxes([[3.5, 0.3]], [0.3, 0.3]),
        jnp.tile(jnp.array([2.5, 0.8, 0, 0]), (16, 1)),
    )
    xs, out = pushed(filt, starts, KEY, 10.0, 60.0, 500, obstacles=seen, plant=windy)
    centres = np.asarray(xs)[..., None, :2] + np.array([[0], [0.3]])
    assert out.ok.all() and jax.vmap(rooms.margin)(centres.reshape(-1, 2)).min() > 0.1
    outside = np.linalg.norm(np.maximum(np.abs(centres - [3.5, 0.3]) - 0.3, 0), axis=-1)
    assert 0.1 < outside.min() < 0.2 and centres[..., 1].max() > 3.7


def pond(q):
    return 1000 * (jnp.sum(q**2) - 1)


def around(constraint):
    room = cj.Region.box([-3, -3], [3, 3])
    return cj.design(cj.systems.DoubleIntegrator(2), room, **LIMITS, constraints=[constraint])


@pytest.mark.slow
def test_a_function_in_any_units_is_kept_and_passed():
    filt = around(KINDS.Function(pond, curvature=2000.0))
    starts = jnp.tile(jnp.array([-2.5, 0.1, 0, 0]), (16, 1))
    for size in 20.0, 0.0:
        xs, out = pushed(filt, starts, KEY, size, 30.0, 600, aim=(jnp.array([2.5, 0]), 2.0, 3.0))
        assert out.ok.all() and 1 < np.linalg.norm(arcs(xs, out.u, filt.dt), axis=-1).min() < 1.03
    np.testing.assert_allclose(xs[0, -1, :2], [2.5, 0], atol=0.02)
    assert cj.certify(filt).verdict == "proved"
    assert cj.certify(around(KINDS.Function(pond))).verdict == "estimated"


@pytest.mark.slow
def test_the_gradient_of_a_rollout_agrees_with_differences():
    filt = snake()

    @jax.jit
    @jax.value_and_grad
    def final(p):
        own = dataclasses.replace(filt, safe_set=dataclasses.replace(filt.safe_set, epsilon=p[0]))

        def step(x, _):
            return coast(x, own(x, p[1] * jnp.array([-2.0, -0.5, 0.3])).u, filt.dt), None

        return jnp.sum(jax.lax.scan(step, jnp.array([p[2], -0.1, 0.0, 0, 0, 0]), length=40)[0] ** 2)

    point = np.array([filt.safe_set.epsilon, 1.0, 0.2])
    slopes = [(final(point + h)[0] - final(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(final(point)[1], slopes, rtol=1e-4)
    assert np.abs(slopes).min() > 1e-4


class WithinReach(KINDS.Constraint):
    radius: float

    def margins(self, segment):
        return self.radius - jnp.sqrt(
            jnp.sum(jnp.stack([segment.start, segment.end]) ** 2, axis=1) + 1e-12
        )


def test_a_new_kind_needs_only_its_margins():
    filt = around(WithinReach(1.5))
    xs, out = pushed(filt, filt.safe_set.sample(KEY, 16), KEY, 20.0, 30.0, 300)
    assert out.ok.all() and 1.48 < np.linalg.norm(arcs(xs, out.u, filt.dt), axis=-1).max() < 1.5
    assert np.mean(out.guard > 0) < 0.01


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda: KINDS.Inside(BODY, JOINTS), "workspace"),
        (lambda: KINDS.Avoid(cj.Body(beads, [0.1, 0.1])), "4 radii"),
        (lambda: KINDS.Avoid(BODY, cj.Obstacles([BALL], 0.1, speed=1)), "at the call"),
        (lambda: KINDS.SelfCollision(cj.Body.ball(0.1)), "no two spheres"),
        (lambda: KINDS.Function(lambda q: jnp.outer(q, q)), "flat array"),
    ],
)
def test_bad_constraints_are_refused(constraint, message):
    with pytest.raises(ValueError, match=message):
        cj.SafeSet(JOINTS, constraints=[constraint()])
