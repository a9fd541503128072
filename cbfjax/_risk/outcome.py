"""How near a run comes to failing, gathered sample by sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._simulate.experiment import Experiment
from .._simulate.figures import FAILURES, VIOLATIONS, Figures, any_of, before_start, gather
from .._simulate.loop import Sample, Setting

# A run can near these limits separately, so each has its own column.
LIMITS = ("margin", "speed")
_NOT_SPEED = tuple(name for name in VIOLATIONS + FAILURES if name != "speed_violation")


class Outcome(NamedTuple):
    """`approach` is the least room under each of `LIMITS`, among the samples at which it fell.

    A run that starts beside a wall and leaves it has a small margin, but is not near to failing.
    """

    figures: Figures
    margin: Float[Array, ""]  # the least margin or clearance
    approach: Float[Array, " 2"]
    latest: Float[Array, " 2"]

    @staticmethod
    def at_start(experiment: Experiment, setting: Setting, x0: Array) -> "Outcome":
        return Outcome._first(before_start(experiment, setting, x0))

    @staticmethod
    def of(samples: Sample, figures: Figures) -> "Outcome":
        """From a whole run."""
        first = Outcome._first(figures)
        return lax.scan(lambda so_far, sample: (so_far._nearer(sample), None), first, samples)[0]

    def after(self, experiment: Experiment, sample: Sample) -> "Outcome":
        return self._nearer(sample)._replace(figures=gather(experiment, self.figures, sample))

    @staticmethod
    def _first(figures: Figures) -> "Outcome":
        far = jnp.full(len(LIMITS), jnp.inf, figures.margin.dtype)
        return Outcome(figures, far[0], far, -far)

    def _nearer(self, sample: Sample) -> "Outcome":
        rooms = jnp.stack([jnp.min(sample.promised), jnp.min(sample.speed_room)])
        counts = (rooms < self.latest) | (sample.span == 0)
        approach = jnp.where(counts, jnp.fmin(self.approach, rooms), self.approach)
        return Outcome(self.figures, jnp.fmin(self.margin, rooms[0]), approach, rooms)

    def slacks(self, experiment: Experiment) -> Float[Array, "... requirements"]:
        """By how much each requirement is met."""
        if experiment.required is None or self.figures.metrics is None:
            return self.approach[..., :0]
        return experiment.required.slacks(self.figures.metrics)

    @property
    def failed(self) -> Bool[Array, "... 2"]:
        """An unsafe run is in exactly one column: the second if it broke a speed limit alone."""
        other = any_of(self.figures, _NOT_SPEED)
        return jnp.stack([other, self.figures.speed_violation & ~other], axis=-1)
