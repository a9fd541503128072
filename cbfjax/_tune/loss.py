"""The loss of one run."""

from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Numeric, Scalar, UserFunction, as_float, cast, non_negative, shaped
from .._linalg import norm
from .._risk.outcome import Outcome
from .._simulate.experiment import Experiment
from .._simulate.loop import Sample, advance, start
from .._simulate.run import as_run, unroll, with_world
from .._systems.layout import Layout


class Loss(eqx.Module):
    """A weighted sum of time averages over a run.

    Args:
        tracking: the weight of ‖q − reference‖².
        effort: the weight of ‖u‖².
        intervention: the weight of ‖u − u_nom‖².
        margin: the weight of max(0, clearance − h), where h is the distance to the nearest wall or
            obstacle. Under a disturbance or model error, this is the term that pays for a larger ε.
        progress: the weight of ‖q − reference‖, the way still to go. With no reference, of −‖v‖.
        reference: a position, or `reference(t) -> q`.
        clearance: the distance below which the margin term starts.
    """

    tracking: Float[Array, ""]
    effort: Float[Array, ""]
    intervention: Float[Array, ""]
    margin: Float[Array, ""]
    progress: Float[Array, ""]
    reference: UserFunction | Array | None
    clearance: Float[Array, ""]

    def __init__(
        self,
        *,
        tracking: Scalar = 0.0,
        effort: Scalar = 0.0,
        intervention: Scalar = 0.0,
        margin: Scalar = 0.0,
        progress: Scalar = 0.0,
        reference: Callable[..., Numeric] | Numeric | None = None,
        clearance: Scalar = 0.0,
    ) -> None:
        self.tracking = non_negative("tracking", tracking)
        self.effort = non_negative("effort", effort)
        self.intervention = non_negative("intervention", intervention)
        self.margin = non_negative("margin", margin)
        self.progress = non_negative("progress", progress)
        self.clearance = non_negative("clearance", clearance)
        if callable(reference):
            self.reference = UserFunction("reference", reference)
        elif reference is None and tracking != 0:
            raise ValueError("A tracking loss needs a reference: a position or a function of t.")
        else:
            self.reference = None if reference is None else as_float("reference", reference)

    def _rate(self, sample: Sample, layout: Layout) -> Float[Array, ""]:
        rate = (
            self.effort * jnp.sum(sample.u**2)
            + self.intervention * jnp.sum((sample.u - sample.u_nom) ** 2)
            + self.margin * jnp.maximum(self.clearance - sample.promised, 0)
        )
        q, v = layout.split(sample.x)
        q, v = layout.position(q), layout.travelling(v)
        if self.reference is None:
            return rate - self.progress * norm(v)
        wanted = (
            self.reference(sample.t) if isinstance(self.reference, UserFunction) else self.reference
        )
        error = q - shaped("reference", wanted, q.shape).astype(q.dtype)
        return rate + self.tracking * jnp.sum(error**2) + self.progress * norm(error)


def run_loss(
    experiment: Experiment, loss: Loss | UserFunction, x0: Array, key: PRNGKeyArray
) -> tuple[Float[Array, ""], Outcome]:
    """The loss of a run, and how near it came to failing.

    The loop is the checkpointed one behind diffrax's default adjoint, so a gradient's memory grows
    as the root of the horizon. A user's loss or requirement reads the whole run, which is then kept
    as well.
    """
    if isinstance(loss, UserFunction) or experiment.required:
        samples, figures = unroll(experiment, x0, key, checkpointed=True)
        outcome = Outcome.of(lax.stop_gradient(samples), figures)
        if isinstance(loss, UserFunction):
            run = with_world(as_run(samples, figures), experiment, key)
            return shaped("The loss", loss(run), ()), outcome
        rates = jax.vmap(lambda one: cast(loss, x0.dtype)._rate(one, experiment.layout))(samples)
        return jnp.sum(samples.span * rates) / experiment.t1, outcome
    experiment, terms = cast((experiment, loss), x0.dtype)
    setting, progress = start(experiment, x0, key)

    def step(carry: tuple) -> tuple:
        index, progress, total, outcome = carry
        progress, sample = advance(experiment, setting, progress, index)
        outcome = outcome.after(experiment, lax.stop_gradient(sample))
        return (
            index + 1,
            progress,
            total + sample.span * terms._rate(sample, experiment.layout),
            outcome,
        )

    first = (
        jnp.zeros((), jnp.int32),
        progress,
        jnp.zeros((), x0.dtype),
        Outcome.at_start(experiment, setting, x0),
    )
    _, _, total, outcome = eqxi.while_loop(
        lambda carry: carry[0] < experiment.samples,
        step,
        first,
        max_steps=experiment.samples,
        kind="checkpointed",
    )
    return total / experiment.t1, outcome
