"""What `tune` returns, and how it reads."""

from typing import Any, NamedTuple

import numpy as np

from .._certify import Certificate
from .._simulate.policy import PolicyLike

_SLOWER, _FARTHER = 1.01, 1.5  # the ratios from which freedom counts as lost


class History(NamedTuple):
    """One entry a step, taken before its update; or one for each candidate of a search.

    `unsafe` counts the batch's unsafe runs. `skipped` marks a gradient that was not finite, or a
    step that would have taken a limit on the input through 0.
    """

    loss: np.ndarray
    gamma: np.ndarray
    epsilon: np.ndarray
    unsafe: np.ndarray
    skipped: np.ndarray


class Performance(NamedTuple):
    """Of one filter. The first three come from the held-out runs, and the rest from a crossing.

    `distance` is the nearest that a run came to a wall or an obstacle. `time_to_cross` is from rest
    at full effort, to a finish that both filters reach. It and `top_speed` are NaN for an
    underactuated system, and where only the policy was learnt.
    """

    loss: float
    unsafe: int
    distance: float
    time_to_cross: float
    top_speed: float

    def lost_against(self, old: "Performance", by_distance: bool) -> str | None:
        """The freedom that this has lost, in words."""
        if self.time_to_cross > _SLOWER * old.time_to_cross:
            return f"takes {self.time_to_cross:.3g} s to cross, against {old.time_to_cross:.3g} s"
        if by_distance and self.distance > _FARTHER * old.distance > 0:
            return f"keeps {self.distance:.3g} from the walls, against {old.distance:.3g}"
        return None


class _Fields(NamedTuple):
    filter: Any  # of the kind that was given
    policy: PolicyLike | None
    history: History
    certificate: Certificate
    loss_before: float
    loss_after: float
    unsafe_after: int
    held_out: int
    rollouts: int
    skipped: int


class Tuning(_Fields):
    """The outcome of `tune`. Print it for a table of before and after.

    Attributes:
        filter: the tuned filter; or the given one, if that did better on the held-out runs.
        policy: the trained policy, or the given one.
        history: the path of the optimiser.
        certificate: of `filter`.
        before: the `Performance` of the given filter on `held_out` runs that tuning never saw.
        after: that of `filter`. `loss_before`, `loss_after` and `unsafe_after` repeat these.
        risk: the upper bound that new runs gave, if a risk was asked for.
        notes: sentences on what was lost, or why nothing changed.
        rollouts: the simulations that it took.
        skipped: the steps that were not applied.
    """

    # These are not among the tuple's ten fields, which a program may unpack.
    before: Performance
    after: Performance
    risk: float | None
    notes: tuple[str, ...]

    def __str__(self) -> str:
        names = "held-out loss", f"unsafe of {self.held_out} runs", "distance kept"
        rows = [
            (name, f"{old:.4g} -> {new:.4g}")
            for name, old, new in zip(
                (*names, "time to cross (s)", "top speed"), self.before, self.after, strict=True
            )
            if not np.isnan([old, new]).all()
        ]
        if self.risk is not None:
            rows.append(("risk", f"at most {self.risk:.3g}, with 95% confidence"))
        if self.skipped:
            rows.append(
                ("skipped steps", f"{self.skipped} had no finite gradient, or left no input")
            )
        rows.append(("certificate", self.certificate.verdict))
        return "\n".join([*(f"  {name:<20}  {text}" for name, text in rows), *self.notes])
