"""Numbers that are computed from each whole run, and bounds that they must keep."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Scalar, UserFunction, is_traced, shaped
from .._linalg import in_full_precision
from .trajectory import AnyRun

# Its argument is a `Run` or a `GuardedRun`, and a metric may be written for only one of them.
Metric = Callable[[Any], ArrayLike]


class Requirement(eqx.Module):
    """A metric with bounds. A run that breaks one, or whose value is NaN, is unsafe.

    Args:
        metric: `metric(run) -> number`.
        at_least: with neither bound this is 0, as for the robustness of a temporal formula.

    ```python
    import cbfjax as cj

    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), gamma=2.0, epsilon=0.1)
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.01)
    prompt = cj.metrics.Requirement(cj.metrics.time_to_goal([0.9], 0.1), at_most=0.5)
    run = cj.simulate(filt, lambda t, x: [5.0], [0.0, 0.0], t1=3.0, metrics={"time": prompt})
    assert 0.5 < prompt(run) < 3 and not run.safe
    ```
    """

    metric: UserFunction
    at_least: Array | None
    at_most: Array | None

    def __init__(
        self, metric: Metric, *, at_least: Scalar | None = None, at_most: Scalar | None = None
    ) -> None:
        self.metric = UserFunction("metric", metric)
        at_least = 0.0 if at_least is None and at_most is None else at_least
        self.at_least = None if at_least is None else shaped("at_least", at_least, ())
        self.at_most = None if at_most is None else shaped("at_most", at_most, ())
        bounds = [bound for bound in (at_least, at_most) if bound is not None]
        if not is_traced(bounds) and not -np.inf < bounds[0] <= bounds[-1] < np.inf:
            raise ValueError(f"A requirement's bounds must be finite and in order, got {bounds}.")

    def __call__(self, run: AnyRun) -> ArrayLike:
        return self.metric(run)


Bounds = tuple[Array | None, Array | None]


class Metrics(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    functions: tuple[UserFunction, ...]
    bounds: tuple[Bounds | None, ...]

    @property
    def requirements(self) -> dict[int, Bounds]:
        return {k: bounds for k, bounds in enumerate(self.bounds) if bounds is not None}

    @in_full_precision
    def values(self, run: AnyRun) -> Float[Array, " metrics"]:
        values = [
            shaped(f"The metric {name!r}", function(run), ())
            for name, function in zip(self.names, self.functions, strict=True)
        ]
        return jnp.stack(values).astype(run.xs.dtype)

    def slacks(self, values: Float[Array, "... metrics"]) -> Float[Array, "... requirements"]:
        """By how much each requirement is met, which is −∞ for a NaN."""
        xp: Any = values.__array_namespace__()  # A tally stays in NumPy, and compiles nothing.

        def slack(value: Array, lower: Array | None, upper: Array | None) -> Array:
            above = xp.inf if lower is None else value - xp.asarray(lower, value.dtype)
            below = xp.inf if upper is None else xp.asarray(upper, value.dtype) - value
            return xp.where(xp.isnan(value), -xp.inf, xp.minimum(above, below))

        slacks = [slack(values[..., k], *bounds) for k, bounds in self.requirements.items()]
        return xp.stack(slacks, axis=-1)


def as_metrics(given: object) -> Metrics:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise ValueError(
            'metrics must map names to functions of a run, as {"energy": cbfjax.metrics.energy} '
            f"does; got {given!r}."
        )
    functions, bounds = [], []
    for name, one in given.items():
        if not callable(one):
            raise ValueError(f"The metric {name!r} must be a function of a run, got {one!r}.")
        is_required = isinstance(one, Requirement)
        functions.append(one.metric if is_required else UserFunction("metric", one))
        bounds.append((one.at_least, one.at_most) if is_required else None)
    return Metrics(tuple(given), tuple(functions), tuple(bounds))
