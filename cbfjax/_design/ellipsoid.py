"""The largest ellipsoid of braking that a system's inputs can give, and the speeds that allow it.

At a state, the limits allow a stop in no less than some time T. The brake takes ‖v/radii‖, so the
state asks for Σ (vᵢ/radiusᵢ)² ≥ T². That is linear in 1/radius², so the best radii for the states
seen so far solve a linear program, and a search then looks for states that they fail.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from .._certify.extents import extents
from .._certify.survey import BATCH, Points, Survey, dynamics, inputs_for
from .._limits import Ball, Limits
from .._robots.joints import FREE_WALL
from .._robots.robot import Robot
from .._sides import Sides
from .._systems.base import System

_TRIAL_ROUNDS, _FINAL_ROUNDS = (8, 8), (12, 16, 20, 40)
_MOST_ROWS = 400  # of the linear program
_CORNER_CUTS = (1.4, 1.0)  # radii of a speed ellipsoid, in rated speeds
_SPEED_CUTS = (0.8, 0.6, 0.45, 0.3, 0.2, 0.1)
_WORTH_A_CUT = 1.05  # the gain in the time to stop, or in that of a trip
_HEADROOM = 1.1  # on the braking at a standstill, which speed itself can help a little
_FELT = 0.03  # the share of an input that one axis's speed must take to count
_MOST_UNEVEN = 20.0  # between the stopping times of two axes


class Braking(NamedTuple):
    radii: np.ndarray
    velocity: Limits | None
    widths: np.ndarray  # the top speed along each axis

    @property
    def time(self) -> float:
        return float(np.max(self.widths / self.radii))


class _TooFast(Exception):
    """At some state the inputs cannot even keep the velocity."""


class Fitter(NamedTuple):
    system: System
    survey: Survey
    inputs: Sides

    def least_times(self, points: Points) -> np.ndarray:
        """T at each state; infinite where the inputs cannot even keep the velocity."""
        drifts, gains = dynamics(self.system, points.q, points.v)
        holding, slowing = inputs_for(gains, -drifts, -points.v)
        shares = np.where(self.inputs.holds(holding), self.inputs.share_within(holding, slowing), 0)
        with np.errstate(divide="ignore"):
            return 1 / np.nan_to_num(shares, posinf=np.inf)

    def fit(
        self, velocity: Limits | None, widths: np.ndarray, climbs: Sequence[int]
    ) -> Braking | None:
        """Each climb starts afresh and lasts so many rounds. The last only scales the radii."""
        n, speeds = len(widths), Sides.of(velocity, len(widths))
        widths, squares = np.minimum(widths, extents(velocity, n)), np.ones(n)
        seen = [np.zeros((0, n))]

        def rows_of(points: Points) -> np.ndarray:
            times = self.least_times(points)
            if np.isinf(times).any():
                raise _TooFast
            # A state that takes no time, as one at rest, asks for nothing.
            asks = (times > 0)[:, None]
            seen.append(
                np.where(asks, (points.v / widths / np.where(asks, times[:, None], 1)) ** 2, 1e30)
            )
            return seen[-1]

        try:
            rows_of(self.survey.draw(speeds, widths, 2 * BATCH))
            for rounds in climbs:
                squares, kept = _shortest_times(np.vstack(seen), squares)
                seen[:] = [kept]
                self.survey.climb(lambda p, y=squares: -rows_of(p) @ y, speeds, widths, rounds)  # type: ignore[misc]
        except _TooFast:
            return None
        return Braking(
            widths * np.sqrt(np.min(np.vstack(seen) @ squares) / squares), velocity, widths
        )

    def felt(self, widths: np.ndarray) -> np.ndarray:
        """The axes whose speed alone takes a noticeable share of some input."""
        n = len(widths)
        q = self.survey.draw(Sides.of(None, n), widths).q
        axes = np.arange(len(q)) % n
        still, gains = dynamics(self.system, q, np.zeros_like(q))
        moving = dynamics(self.system, q, np.diag(widths)[axes])[0]
        taken = np.abs(self.inputs.used(inputs_for(gains, moving - still)[0]))
        shares = np.max(taken / np.maximum(np.abs(self.inputs.available), 1e-12), axis=1)
        return np.array([shares[axes == axis].max() > _FELT for axis in range(n)])

    def best(self, velocity: Limits | None, quick: bool = False) -> Braking | None:
        """Keep the speed limits if that costs little. Else cut their corners, or at last them."""
        n, sizes = self.system.n, np.max(self.survey.upper - self.survey.lower, axis=0)
        # A continuous joint's far walls are no reason to give it all of the braking.
        moves = (
            np.where(sizes >= FREE_WALL, 2 * np.pi, sizes)
            if isinstance(self.system, Robot)
            else sizes
        )
        slow = self.fit(None, 1e-6 * moves, (0,))
        if slow is None:
            return None
        # No safe state is faster than `reachable`, for radii up to `most`.
        rated, most = extents(velocity, n), _HEADROOM * slow.radii
        reachable = np.sqrt(2 * most * sizes)
        widths = np.minimum(rated, reachable)
        felt = self.felt(widths)

        def fitted(limits: Limits | None, climbs: Sequence[int]) -> Braking | None:
            found, free = self.fit(limits, reachable, climbs), extents(limits, n) > reachable
            return found and found._replace(
                radii=np.minimum(found.radii, np.where(free, most, np.inf))
            )

        def cuts(shares: Sequence[float]) -> list[Braking]:
            balls = [Ball(np.where(felt, share * widths, np.inf)) for share in shares if felt.any()]
            limits = [ball if velocity is None else velocity & ball for ball in balls]
            return list(filter(None, (fitted(one, _TRIAL_ROUNDS) for one in limits)))

        def trip(one: Braking) -> float:
            peaks = np.minimum(one.widths, np.sqrt(one.radii * moves))
            return float(np.sum(moves / peaks + peaks / one.radii))

        whole = fitted(velocity, _TRIAL_ROUNDS)
        options = [*filter(None, [whole]), *cuts(_CORNER_CUTS)]
        # A rated speed is worth keeping only if there is room to stop from it.
        keeps_rated = any(np.all((rated**2 <= 1.5 * one.radii * sizes)[felt]) for one in options)
        options += [] if keeps_rated else cuts(_SPEED_CUTS)
        costs = [one.time if keeps_rated else trip(one) for one in options]
        for choice, cost in zip(options, costs, strict=True):
            if cost <= _WORTH_A_CUT * min(costs):
                final = choice if quick else fitted(choice.velocity, _FINAL_ROUNDS)
                if final is not None:
                    return final
        slower = (fitted(one.velocity, _FINAL_ROUNDS) for one in cuts(_SPEED_CUTS))
        return next(filter(None, slower), None)


def _shortest_times(rows: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared stopping times y with rows·y ≥ 1, the longest above all; and the tightest rows."""
    n, scale = len(guess), 1 / np.min(rows @ guess)
    squares, chosen = guess * scale, rows[:: 1 + len(rows) // _MOST_ROWS]
    unit = squares.max()
    for _ in range(4):
        chosen = np.vstack([chosen, rows[np.argsort(rows @ squares)[: _MOST_ROWS // 2]]])
        g = np.block(
            [
                [-np.minimum(unit * chosen, 1e6), np.zeros((len(chosen), 1))],
                [np.eye(n), -np.ones((n, 1))],
                [-np.eye(n), np.ones((n, 1)) / _MOST_UNEVEN**2],
            ]
        )
        h = np.concatenate([-np.ones(len(chosen)), np.zeros(2 * n)])
        result = linprog(np.append(np.ones(n), 1.0), A_ub=g, b_ub=h)
        squares = unit * result.x[:n] if result.success else squares
        if np.min(rows @ squares) > 0.999:
            break
    squares = squares / np.min(rows @ squares)
    return squares, rows[np.argsort(rows @ squares)[: 4 * _MOST_ROWS]]
