"""Mistakes that JAX would let pass, or report in its own terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from cbfjax._indexing import check_indices
from cbfjax.constraints import Avoid, Constraint, Function

POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [5, 4])


@pytest.mark.parametrize(
    "h",
    [
        lambda x: 4 - x[1] - x[3],
        lambda x: x[-3],
        lambda x: 4 - jnp.sum(x[2:] ** 2),
        lambda x: jnp.sum(x[1:3]),
        lambda x: x[np.array([0, 2])],
        lambda x: x[jnp.array([0, 2])],
        lambda x: x[None, 2],
        lambda x: jnp.sin(x)[2],
        lambda x: jnp.sum(jnp.asarray(x)[2:4]),
        jax.jit(lambda x: x[0] - jnp.sum(x[2:4])),
    ],
)
def test_a_function_that_reads_past_the_position_is_refused(h):
    with pytest.raises(ValueError, match=r"past the end of an array of 2 .* velocity="):
        cj.SafeSet(ROOM, constraints=[Function(h, 0.0)])


@pytest.mark.parametrize(
    "h",
    [
        lambda q: q[-2] + q[1] + jnp.sum(q[:2]) + jnp.sum(q[:0]) + q[::-1][0],
        lambda q: sum(part**2 for part in q) + q.at[0].set(1.0)[1],
        lambda q: (
            q[jnp.argmax(q)] + jnp.sum(jnp.cumsum(q)[2:]) + jnp.sum(q[np.array([True, False])])
        ),
        lambda q: jax.lax.fori_loop(0, 2, lambda i, total: total + q[i], 0.0) / (q[0] - 1),
        lambda q: jnp.diff(q) + jnp.roll(q, 2)[0] + jnp.linalg.norm(q),
        lambda q, scale=2.0: scale * q[0],
    ],
)
def test_indices_within_the_position_pass(h):
    check_indices("h(q)", h, "", 2)


class Heading(Constraint):
    def margins(self, segment):
        return segment.end[2:]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Function(lambda q, v: q[0] - v[0]), r"takes \(q, v\).*position q alone"),
        (lambda: cj.SafeSet(ROOM, constraints=[Heading()]), "Heading.margins indexes past"),
        (
            lambda: cj.SafeSet(ROOM, constraints=[Avoid(cj.Body(lambda q: q[None] * q[2], 0.1))]),
            r"centres\(q\) indexes past",
        ),
        (
            lambda: cj.systems.from_mass_matrix(lambda q: jnp.eye(2), lambda q, v: v * q[3], 2),
            r"bias\(q, v\) indexes past",
        ),
        (
            lambda: cj.systems.from_functions(lambda x: x[None, 2], lambda x: jnp.eye(1), 1, 1),
            r"f2\(x\) indexes past",
        ),
    ],
)
def test_other_functions_of_the_position_are_checked_alike(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_design_says_what_to_do_under_a_trace():
    def gamma(limit):
        return cj.design(POINT, ROOM, inputs=cj.Ball(limit), dt=0.1).safe_set.gamma

    for attempt in jax.grad(gamma), jax.jit(lambda _: gamma(2.0)):
        with pytest.raises(ValueError, match=r"outside of jit, vmap and grad.*tree_at"):
            attempt(2.0)


def test_a_fleet_of_arms_is_refused(tmp_path):
    def from_file(kind):
        (path := tmp_path / f"{kind}.urdf").write_text(
            f'<robot name="r"><link name="a"/><link name="b"/><joint name="j" type="{kind}">'
            '<parent link="a"/><child link="b"/><axis xyz="1 0 0"/>'
            '<limit lower="-1" upper="1" effort="1" velocity="1"/></joint></robot>'
        )
        robot = cj.systems.from_urdf(path, dynamics=False)
        return cj.SafetyFilter(robot, cj.SafeSet(robot.region), dt=0.05)

    def with_body(centres, curvature):
        body = cj.Body(centres, 0.1, curvature=curvature, fixed=())
        return cj.SafetyFilter(POINT, cj.SafeSet(ROOM, constraints=[Avoid(body)]), dt=0.05)

    two_links = cj.SafetyFilter(cj.systems.TwoLinkArm(), cj.SafeSet(ROOM), dt=0.05)
    for arm in two_links, from_file("revolute"), with_body(lambda q: jnp.sin(q)[None], 1.0):
        with pytest.raises(ValueError, match="no place in a shared space"):
            cj.Fleet(arm, 0.2)
    for slider in from_file("prismatic"), with_body(lambda q: jnp.stack([q, q + jnp.sin(q)]), 1.0):
        assert cj.Fleet(slider, 0.2).filter is slider
