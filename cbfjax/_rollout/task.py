"""What a backup is designed for, and the search for the states from which one is safe."""

import abc
import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import cast
from .._geometry import Region, cell_boxes
from .._limits import Box, Limits
from .._solvers.extent import bounding_box
from .course import Course
from .policy import BackupPolicy

PROBES = 1024  # states in every batch, so that each function is compiled once
_ROUNDS = 4
_GROWTH = 1.5  # of the box between two rounds

Span = tuple[np.ndarray, np.ndarray]


class BackupDesign(eqx.Module):
    """What a user passes as `backup=`."""

    @abc.abstractmethod
    def policies(self, task: "Task") -> Sequence[BackupPolicy]:
        """One or more, made for this task. It raises a `ValueError` if there can be none."""


@dataclasses.dataclass(frozen=True)
class Task:
    course: Course
    region: Region
    velocity: Limits | None

    @property
    def dtype(self) -> np.dtype:
        return self.course.width.dtype

    @property
    def bounds(self) -> Span:
        """A box round the limits on v, which may be infinite."""
        n = self.course.flow.system.layout.n
        if self.velocity is None:
            return np.full(n, -np.inf), np.full(n, np.inf)
        lower, upper = bounding_box(self.velocity, n)
        return np.asarray(lower, float), np.asarray(upper, float)

    @property
    def anchor(self) -> np.ndarray:
        """A calm v: 0 where the limits allow it."""
        lower, upper = self.bounds
        inward = np.where(np.isfinite(upper - lower), (upper - lower) / 2, 0)
        return np.where(lower >= 0, lower + inward, np.where(upper <= 0, upper - inward, 0))

    def widened(self, extent: Box, factor: float = 1.0) -> Span:
        """A box on v, grown about its middle as far as the limits allow."""
        lower, upper = np.asarray(extent.lower, float), np.asarray(extent.upper, float)
        more = (factor - 1) * (upper - lower) / 2
        return np.maximum(self.bounds[0], lower - more), np.minimum(self.bounds[1], upper + more)

    @staticmethod
    def generator(key: PRNGKeyArray) -> np.random.Generator:
        return np.random.default_rng(int(jax.random.randint(key, (), 0, 2**31 - 1)))

    def states(self, rng: np.random.Generator, vs: np.ndarray) -> Array:
        """These v, at random places in the region."""
        layout, (lower, upper) = self.course.flow.system.layout, cell_boxes(self.region)
        volumes = np.prod(upper - lower, axis=1)
        cells = rng.choice(len(volumes), len(vs), p=volumes / volumes.sum())
        headings = rng.uniform(-np.pi, np.pi, (len(vs), layout.size - layout.dim - layout.n))
        return jnp.asarray(
            np.hstack([rng.uniform(lower[cells], upper[cells]), headings, vs]), self.dtype
        )

    def uniform(self, rng: np.random.Generator, box: Span) -> Array:
        return self.states(rng, rng.uniform(*box, (PROBES, len(box[0]))))

    def calmer(self, rng: np.random.Generator, box: Span) -> Array:
        """Half are drawn toward the anchor, since the safe states may fill little of the box."""
        vs, anchor = rng.uniform(*box, (PROBES, len(box[0]))), self.anchor
        shares = np.minimum(2 * rng.random((PROBES, 1)), 1)
        return self.states(rng, anchor + shares * (vs - anchor))

    def extent(self, are_safe: Callable[[Array], np.ndarray]) -> Span | None:
        """A box round the v of the safe states, whatever their units. None if none is found."""
        rng, anchor, (lower, upper) = np.random.default_rng(0), self.anchor, self._ranges()
        layout, found = self.course.flow.system.layout, np.zeros((0, len(anchor)))

        def with_safe(xs: Array) -> np.ndarray:
            return np.vstack([found, layout.split(np.asarray(xs, float))[1][are_safe(xs)]])

        for _ in range(_ROUNDS):
            shape = PROBES, len(anchor)
            sizes = 10 ** (rng.uniform(-3, 4, (PROBES, 1)) + rng.uniform(-2, 0, shape))
            box = np.maximum(lower, anchor - sizes), np.minimum(upper, anchor + sizes)
            if len(found := with_safe(self.states(rng, rng.uniform(*box)))) > PROBES / 16:
                break
        if not len(found):
            return None

        def around(growth: float) -> Span:
            ends = np.minimum(found.min(axis=0), anchor), np.maximum(found.max(axis=0), anchor)
            more = (growth - 1) * (ends[1] - ends[0]) / 2
            return np.maximum(lower, ends[0] - more), np.minimum(upper, ends[1] + more)

        for _ in range(_ROUNDS):
            found = with_safe(self.calmer(rng, around(_GROWTH)))
        return around(1.25)

    def _ranges(self) -> Span:
        """The bounds, and one turn for a free entry that the dynamics read only as an angle."""
        (lower, upper), system = self.bounds, self.course.flow.system
        rng, first = np.random.default_rng(0), system.layout.size - system.layout.n
        xs = self.states(rng, self.anchor + rng.uniform(0.1, 0.5, (4, len(lower))))
        turns = np.vstack([np.zeros(xs.shape[1]), 2 * np.pi * np.eye(xs.shape[1])[first:]])
        rates = np.asarray(_rates(self.course, xs[None] + jnp.asarray(turns, self.dtype)[:, None]))
        slack = 1e-4 * np.abs(rates[0]).max(axis=0)
        is_angle = np.all(np.abs(rates[1:] - rates[0]) <= slack, axis=(1, 2))
        is_angle &= np.isinf(lower) & np.isinf(upper)
        return np.where(is_angle, -np.pi, lower), np.where(is_angle, np.pi, upper)

    def keep(self, policies: Sequence[BackupPolicy], xs: Array) -> np.ndarray:
        """Whether any of the policies keeps every margin from each state, with no stand-off."""
        found = [np.asarray(least_margins(self.course, one, xs)) for one in policies]
        return np.any([np.all(margins >= 0, axis=1) for margins in found], axis=0)


@jax.jit
def least_margins(course: Course, policy: BackupPolicy, xs: Array) -> Array:
    course, policy = cast((course, policy), xs.dtype)
    return jax.vmap(lambda x: course.follow(policy, x, course.input(policy, x)).least)(xs)


@jax.jit
def _rates(course: Course, xs: Array) -> Array:
    return jax.vmap(jax.vmap(lambda x: course.flow.system._field(x, course.centre)))(xs)
