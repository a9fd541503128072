"""A certificate and its claims."""

import dataclasses
from typing import Any

import numpy as np

from .._arrays import Numeric, non_finite_to_none

PROVED, ESTIMATED, REFUTED = "proved", "estimated", "refuted"
WAYS_OF_KNOWING = "derived", "stated", "sampled", "unknown"


@dataclasses.dataclass(frozen=True)
class Claim:
    """One statement about a filter.

    Attributes:
        status: "proved" by a closed form, a linear program or vertices; "estimated" by sampling
            and local search; or "refuted".
        vital: whether safety rests on it. The others are about what the filter gives up.
        state: a state or position that bears it out or refutes it, if there is one.
        figures: the numbers in `text`, by name.
        assumptions: what it rests on, and how each is known: "derived", "stated" by you, "sampled"
            or "unknown". With either of the last two, the claim is not proved.
    """

    name: str
    status: str
    text: str
    vital: bool = True
    state: list[float] | None = None
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)
    assumptions: dict[str, str] = dataclasses.field(default_factory=dict)

    def assuming(self, assumptions: dict[str, str]) -> "Claim":
        """The same claim, resting on these, and no stronger than the weakest of them."""
        is_known = set(assumptions.values()) <= {"derived", "stated"}
        listing = "; ".join(f"{what} ({known})" for what, known in assumptions.items())
        return dataclasses.replace(
            self,
            status=ESTIMATED if self.status == PROVED and not is_known else self.status,
            text=f"{self.text} It assumes: {listing}." if assumptions else self.text,
            assumptions=self.assumptions | assumptions,
        )


@dataclasses.dataclass(frozen=True)
class Certificate:
    """The outcome of `certify`. Print it for one line a claim; `certificate[name]` is one claim.

    Attributes:
        delta: the smallest inscribed radius among cells and groups of cells that meet.
        max_speed: an upper bound on ‖v‖ in the safe set.
    """

    gamma: float
    epsilon: float
    delta: float
    max_speed: float
    claims: tuple[Claim, ...]

    @property
    def verdict(self) -> str:
        """The weakest status among the claims that safety rests on."""
        statuses = [claim.status for claim in self.claims if claim.vital]
        return max(statuses, key=(PROVED, ESTIMATED, REFUTED).index)

    def __getitem__(self, name: str) -> Claim:
        return {claim.name: claim for claim in self.claims}[name]

    def __str__(self) -> str:
        lines = [
            f"Verdict: {self.verdict}  (gamma = {self.gamma:.4g}, epsilon = {self.epsilon:.4g})"
        ]
        for heading, vital in (("Safety rests on:", True), ("For information:", False)):
            claims = [claim for claim in self.claims if claim.vital == vital]
            lines += [heading] if claims else []
            lines += [f"  {claim.status:<9}  {claim.name:<11} {claim.text}" for claim in claims]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """The certificate, ready for JSON. A figure that is not finite is None."""
        return non_finite_to_none({"verdict": self.verdict, **dataclasses.asdict(self)})


def show(point: Numeric | None) -> str:
    values = np.asarray(point, float)
    values = np.where(np.abs(values) < 1e-6 * np.abs(values).max(initial=0), 0, values) + 0.0
    return "(" + ", ".join(f"{value:.4g}" for value in values) + ")"


def listed(point: Numeric) -> list[float]:
    return np.asarray(point, float).tolist()
