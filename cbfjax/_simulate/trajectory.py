"""What a run returns."""

import functools
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._arrays import SameArray, least
from .scene import Scene

_NOTICEABLE = 1e-3  # of the larger input


class Run(NamedTuple):
    """A trajectory, with one row for each time in `ts`.

    `margins[k]` is the least h(q) seen from `ts[k]` to the next sample, and NaN where the
    integrator failed. `safe` is true only if the run has no violation and no failure.
    """

    ts: Float[Array, " samples"]
    xs: Float[Array, "samples 2n"]
    us: Float[Array, "samples m"]
    u_noms: Float[Array, "samples m"]
    statuses: Int[Array, " samples"]
    margins: Float[Array, " samples"]
    safe: Bool[Array, ""]

    @property
    def min_margin(self) -> Float[Array, ""]:
        """The least h(q) of the run, between samples too."""
        return least(self.margins, (-1,))


class GuardedRun(eqx.Module):
    """The run of a fleet, or of a filter with a braking set, constraints or an uncertainty.

    It has all that a `Run` has. For a fleet, each row holds one entry for each robot.

    Attributes:
        clearances: the least distance to an obstacle or another robot, or margin of any other
            constraint, from `ts[k]` to the next sample. It is infinite if there is none.
        guards: the filter's `.guard` at each sample; 0 without the filter.
        nearest: the filter's `.nearest` at each sample; 0 without the filter.
        obstacles: `obstacles(t)` gives this run's obstacles at any time. None if none were given.
        radius: that of a fleet's robots, or None.
    """

    ts: Float[Array, " samples"]
    xs: Float[Array, "samples *robots 2n"]
    us: Float[Array, "samples *robots m"]
    u_noms: Float[Array, "samples *robots m"]
    statuses: Int[Array, " samples *robots"]
    margins: Float[Array, " samples *robots"]
    safe: Bool[Array, ""]
    clearances: Float[Array, " samples *robots"]
    guards: Float[Array, " samples *robots"]
    nearest: Int[Array, " samples *robots"]
    obstacles: Scene | None = None
    radius: Array | None = None

    @property
    def min_margin(self) -> Float[Array, ""]:
        """The least h(q) of the run, between samples too."""
        return least(self.margins, tuple(range(self.ts.ndim - 1, self.margins.ndim)))

    @property
    def min_clearance(self) -> Float[Array, ""]:
        """The least clearance of the run. Below 0 there was a contact, perhaps at rest."""
        return least(self.clearances, tuple(range(self.ts.ndim - 1, self.clearances.ndim)))

    def _asdict(self) -> dict[str, Array]:
        """What was recorded, by name."""
        names = (*Run._fields, "clearances", "guards", "nearest")
        return {name: getattr(self, name) for name in names}


AnyRun = Run | GuardedRun


def is_changed(sent: SameArray, wanted: SameArray) -> SameArray:
    """Where the input that was sent is not the policy's. NumPy's arrays stay NumPy's."""
    xp = sent.__array_namespace__()

    def largest(values: SameArray) -> SameArray:  # XLA is slow to reduce a short last axis.
        return functools.reduce(xp.maximum, xp.unstack(abs(values), axis=-1))

    size = xp.maximum(largest(sent), largest(wanted))
    return ~(largest(sent - wanted) <= _NOTICEABLE * size + 1e-9)
