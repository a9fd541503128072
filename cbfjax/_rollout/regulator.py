"""A linear feedback to the nearest equilibrium, which ends in a level set of its cost."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._limits import Limits
from .._linalg import matvec, norm, vecmat
from .conditions import ABSENT
from .flow import Flow, larger, smaller
from .level_set import clips_to_the_nearest, linearised, needs_of
from .policy import BackupPolicy, Ending

_RAMPS = 12
_STEEPNESS = 2.0  # of a ramp whose parameter is 1, in inputs over a state's own size


class Ramps(eqx.Module):
    """Added inputs, such as a cap on a lean. Each is 0 until |normal·d| passes its threshold."""

    normals: Float[Array, "ramps size"]
    thresholds: Float[Array, " ramps"]
    gains: Float[Array, "ramps m"]

    def __call__(self, d: Array) -> Array:
        along = matvec(self.normals, d)
        within = smaller(larger(along, -self.thresholds), self.thresholds)
        return vecmat(along - within, self.gains)


class Regulator(BackupPolicy):
    """u = trim − gain·d, where d is the way from the nearest equilibrium that lies in `home`.

    The terminal set is ‖metric·d‖ ≤ 1. In it that norm shrinks by `contraction` in each hold, and
    the state stays for ever within ±`reach` times that norm of the equilibrium x − d.
    """

    name: ClassVar[str] = "LQR"
    saved_as: ClassVar[str] = "lqr"
    rest: Float[Array, " size"]
    trim: Float[Array, " m"]
    sliding: Float[Array, "size size"]  # projects x − rest on the equilibria, by the metric
    home: Float[Array, " size"]  # how far from `rest` an equilibrium may lie
    pull: Float[Array, " size"]  # the most of the way home that the input answers
    gain: Float[Array, "m size"]
    metric: Float[Array, "size size"]
    reach: Float[Array, " size"]
    contraction: Float[Array, ""]
    authority: Float[Array, " m"]  # about how far each input may go from the trim
    holds: int = eqx.field(static=True)
    ramps: Ramps | None = None

    def input(self, x: Array, flow: Flow) -> Array:
        # A robot that is far from home is drawn there gently, or it would topple.
        d, beyond = self._ways(x)
        d += smaller(larger(beyond, -self.pull), self.pull)
        u = self.trim - matvec(self.gain, d)
        return u if self.ramps is None else u + self.ramps(d)

    def ending(self, x: Array, flow: Flow) -> Ending:
        d = jnp.add(*self._ways(x))
        size = norm(matvec(self.metric, d))
        return Ending(1 - size[None], jnp.stack([x - d, x - d]), size * self.reach)

    def _ways(self, x: Array) -> tuple[Array, Array]:
        """From the nearest equilibrium to x, and from home to that equilibrium."""
        nearest = matvec(self.sliding, x - self.rest)
        return x - self.rest - nearest, nearest - smaller(larger(nearest, -self.home), self.home)

    def proof(self, flow: Flow, inputs: Limits | None) -> str | None:
        if not flow.is_linear:
            return None
        own = jax.tree.map(lambda leaf: np.asarray(leaf, float), self)
        model = linearised(flow, own.rest, own.trim)
        needs = needs_of(model, own.sliding, own.gain, own.metric, own.trim, inputs)
        tolerance = 1e3 * float(jnp.finfo(self.rest.dtype).eps)

        def most(rows: np.ndarray) -> np.ndarray:
            return np.asarray(np.linalg.norm(rows @ np.linalg.inv(own.metric), axis=1))

        facts = [
            own.ramps is None or np.all(most(own.ramps.normals) <= own.ramps.thresholds),
            np.all(most(own.sliding) <= own.pull),
            clips_to_the_nearest(own.sliding, own.metric, own.home < ABSENT / 2, tolerance),
            needs.radius >= 1 and needs.residual <= tolerance,
            needs.contraction < 1 and np.all(needs.reach() <= own.reach),
        ]
        if not all(facts):
            return None
        return (
            f"in its level set no input saturates, and the cost's root shrinks by "
            f"{1 - needs.contraction:.2%} in each hold"
        )

    def parameters(self, key: PRNGKeyArray, scales: Array) -> PyTree:
        """The ramps, which are silent in the terminal set. So learning leaves its proof alone."""
        known = jnp.zeros((0, len(scales))), jnp.zeros(0), jnp.zeros((0, len(self.trim)))
        if (own := self.ramps) is not None:
            lengths = norm(own.normals * scales[None])[:, None]
            beyond = (own.thresholds - self._least_thresholds(own.normals)) / lengths[:, 0]
            gains = own.gains * lengths / self.authority[None]
            known = own.normals * scales[None] / lengths, beyond, gains / _STEEPNESS
        more = max(_RAMPS - len(known[1]), 0)
        normals = jax.random.normal(key, (more, len(scales))) / len(scales) ** 0.5
        new = normals, jnp.linspace(0.02, 0.4, more), jnp.zeros((more, len(self.trim)))
        return [jnp.concatenate(pair).astype(scales.dtype) for pair in zip(known, new, strict=True)]

    def with_parameters(self, parameters: PyTree, scales: Array) -> Self:
        normals, beyond, gains = parameters
        normals = normals / scales[None]
        thresholds = self._least_thresholds(normals) + jnp.abs(beyond)
        ramps = Ramps(normals, thresholds, _STEEPNESS * gains * self.authority[None])
        return dataclasses.replace(self, ramps=ramps)

    def _least_thresholds(self, normals: Array) -> Array:
        return 1.001 * norm(normals @ jnp.linalg.inv(self.metric))
