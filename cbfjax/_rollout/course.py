"""Roll a policy out, and gather the least of each margin along the way."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._limits import Box, Intersection, Limits, Polytope, balls, halfspaces, parts_of, trim
from .._linalg import matvec, norm
from .conditions import ABSENT, Condition
from .flow import Chord, Flow, larger, smaller
from .policy import BackupPolicy

# Each span of the horizon has its own rows, as one wall may bind early and late in opposite ways.
_SPANS = 3


class Margins(NamedTuple):
    """In each margin's own units. What is not a number counts as broken."""

    committed: Float[Array, " kinds"]  # over the pending holds and the new one
    later: Float[Array, "spans kinds"]  # at the new hold's end; in each span; after the horizon
    levels: Float[Array, " levels"]  # of the terminal set

    @property
    def least(self) -> Float[Array, " kinds+levels"]:
        return jnp.concatenate([functools.reduce(smaller, self.later, self.committed), self.levels])


class Course(eqx.Module):
    """A model and all that it must keep, on which any policy can be run."""

    flow: Flow
    conditions: tuple[Condition, ...]
    inputs: Limits | None
    centre: Float[Array, " m"]  # an input well inside the limits
    reserve: Float[Array, " m"]  # what a backup leaves of each input, to undo a disturbance
    width: Float[Array, " size"]  # how far a disturbance moves the state before an input answers

    def input(self, policy: BackupPolicy, x: Array) -> Float[Array, " m"]:
        u = policy.input(x, self.flow)
        for box in self._allowed(x):
            u = trim(box, u)
        return saturated(self.inputs, u, self.centre, self.reserve)

    def inputs_at(self, x: Array) -> Limits | None:
        """The limits on the input, with those that depend on the state."""
        parts = *parts_of(self.inputs), *self._allowed(x)
        return Intersection(parts) if parts else None

    def _allowed(self, x: Array) -> list[Box]:
        return [
            box
            for one in self.conditions
            if hasattr(one, "allowed") and (box := one.allowed(x, self.flow.dt)) is not None
        ]

    def margins(self, chord: Chord) -> Float[Array, " kinds"]:
        wider = chord._replace(error=chord.error + self.width)
        return _known(jnp.concatenate([one.margins(wider) for one in self.conditions]))

    def kinds(self) -> list[int]:
        """How many margins each condition has."""
        nowhere = Chord(self.width, self.width, self.width)
        return [len(jax.eval_shape(lambda c: c.margins(nowhere), one)) for one in self.conditions]

    def after(self, x: Array, pending: Float[Array, "holds m"]) -> tuple[Array, Array]:
        """The state after these inputs, and the least margins on the way."""
        hold = self.flow.hold(x.dtype)

        def step(so_far: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], None]:
            chord = hold(so_far[0], u)
            return (chord.end, smaller(so_far[1], self.margins(chord))), None

        start = x, jnp.full(sum(self.kinds()), ABSENT, x.dtype)
        return lax.scan(step, start, pending)[0] if len(pending) else start

    def follow(self, policy: BackupPolicy, x: Array, u: Array, extra: int = 0) -> Margins:
        """Hold `u`, and then follow the policy for its horizon and so many `extra` holds."""
        hold = self.flow.hold(x.dtype)
        first = hold(x, u)
        near = self.margins(first._replace(start=first.end))

        def step(so_far: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            chord = hold(so_far[0], self.input(policy, so_far[0]))
            return (chord.end, smaller(so_far[1], self.margins(chord))), None

        def span(x: Array, _: None) -> tuple[Array, Array]:
            start = x, jnp.full_like(near, ABSENT)
            return lax.scan(step, start, length=-(-(policy.holds + extra) // _SPANS))[0]

        end, spans = lax.scan(span, first.end, length=_SPANS)
        levels, last = self.ending(policy, end)
        return Margins(self.margins(first), jnp.vstack([near, spans, last]), levels)

    def ending(self, policy: BackupPolicy, x: Array) -> tuple[Array, Array]:
        """The terminal set's levels, and the least margins for ever after."""
        levels, knots, error = policy.ending(x, self.flow)

        def further(least: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
            return smaller(least, self.margins(Chord(*ends, error))), None

        none = jnp.full(sum(self.kinds()), ABSENT, x.dtype)
        if len(knots) == 2:
            return _known(levels), further(none, (knots[0], knots[1]))[0]
        return _known(levels), lax.scan(further, none, (knots[:-1], knots[1:]))[0]

    def states(self, policy: BackupPolicy, x: Array, holds: int) -> Float[Array, "holds size"]:
        """Where the policy alone takes the robot, hold by hold."""
        hold = self.flow.hold(x.dtype)

        def step(x: Array, _: None) -> tuple[Array, Array]:
            return (end := hold(x, self.input(policy, x)).end), end

        return lax.scan(step, x, length=holds)[1]


def _known(margins: Array) -> Array:
    return jnp.where(margins >= -ABSENT, margins, -ABSENT)


def saturated(limits: Limits | None, u: Array, centre: Array, reserve: Array) -> Array:
    """`u` with ±`reserve` to spare: clipped to a box, and drawn toward `centre` for the rest."""
    for part in parts_of(limits):
        if isinstance(part, Box):
            u = smaller(larger(u, part.lower + reserve), part.upper - reserve)
    inside = 1 - 8 * float(jnp.finfo(u.dtype).eps)
    for weights, radius in balls(limits, len(u)):
        left = (radius - norm(weights * reserve) - norm(weights * centre)) * inside
        share = left / larger(norm(weights * (u - centre)), left)
        u = jnp.where(share < 1, centre + share * (u - centre), u)
    for part in parts_of(limits):
        if isinstance(part, Polytope):
            c, d = halfspaces(part, len(u))
            left = (smaller(d, ABSENT) - matvec(c, centre) - matvec(jnp.abs(c), reserve)) * inside
            share = jnp.min(left / larger(matvec(c, u - centre), left))
            u = jnp.where(share < 1, centre + share * (u - centre), u)
    return u
