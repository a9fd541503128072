"""The claims that follow from the safe set's geometry alone."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from .._geometry import cell_boxes, cell_vertices, losses, overlap, widest_margin
from .._limits import Limits
from .._safe_set import SafeSet
from .._sides import Sides
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show
from .extents import extents, longest, support

_MOST_NAMED = 5


def shrink_of(safe_set: SafeSet) -> float:
    return float(safe_set.epsilon) / float(safe_set.gamma)


def resting_margin(safe_set: SafeSet) -> float:
    """How far from a wall the robot can rest, at most: ε/γ, and what uncertainty adds."""
    if safe_set._bounds is None:
        return shrink_of(safe_set)
    normals, bounds = np.asarray(safe_set.region.normals), safe_set._bounds
    box = bounds.at_end(safe_set._states().stopping.brake, 0 * safe_set.gamma)
    margins = np.abs(normals) @ box[: safe_set.region.dim]
    if bounds.lag is not None and len(safe_set.region.cells) == 1:
        margins -= bounds.lag.spared(jnp.asarray(normals))
    return shrink_of(safe_set) + float(np.max(margins))


def deepest_shrink(safe_set: SafeSet) -> float:
    """What ε/γ must stay below: δ, unless cells that barely meet make δ next to nothing."""
    delta, widest = overlap(safe_set.region).delta, widest_margin(safe_set.region)
    return min(delta, widest) if delta > 1e-3 * widest else widest


def corners(safe_set: SafeSet) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each cell that survives, the vertices that q and that z = q + v/γ range over."""
    pairs = zip(
        cell_vertices(safe_set.region),
        cell_vertices(safe_set.region, shrink_of(safe_set)),
        strict=True,
    )
    return [(outer, inner) for outer, inner in pairs if len(inner)]


def fastest(safe_set: SafeSet) -> float:
    """A bound on ‖v‖: γ times the farthest that a look-ahead point can be, or the speed limit."""
    farthest = max(cdist(outer, inner).max() for outer, inner in corners(safe_set))
    ones = np.ones(safe_set.region.dim)
    stoppable = float(np.sqrt(2 * longest(safe_set.braking, ones) * farthest))
    return min(float(safe_set.gamma) * float(farthest), longest(safe_set.velocity, ones), stoppable)


def top_speeds(safe_set: SafeSet, braking: Limits | None, gamma: float = np.inf) -> np.ndarray:
    """A bound on the speed along each axis, under this brake."""
    (lower, upper), n = cell_boxes(safe_set.region), safe_set.region.dim
    sizes = np.max(upper - lower, axis=0)
    stoppable = np.minimum(np.sqrt(2 * extents(braking, n) * sizes), gamma * sizes)
    return np.minimum(extents(safe_set.velocity, n), stoppable)


def fastest_along(safe_set: SafeSet, directions: np.ndarray) -> np.ndarray:
    """A bound on direction·v, for each unit row of `directions`."""
    spans = [
        (inner @ directions.T).max(axis=0) - (outer @ directions.T).min(axis=0)
        for outer, inner in corners(safe_set)
    ]
    limits = [support(safe_set.velocity, direction) for direction in directions]
    return np.minimum(float(safe_set.gamma) * np.max(spans, axis=0), limits)


def region_claim(safe_set: SafeSet) -> Claim:
    lower, upper = safe_set.region.bounds
    if not np.isfinite(upper - lower).all():
        return Claim("region", REFUTED, "The region is unbounded. Intersect it with a box.")
    if not corners(safe_set):
        return Claim(
            "region",
            REFUTED,
            f"The safe set is empty: no cell is deeper than epsilon/gamma = "
            f"{shrink_of(safe_set):.4g}. Lower epsilon or raise gamma.",
        )
    cells = len(safe_set.region.cells)
    text = f"Bounded, from {show(lower)} to {show(upper)}, in {cells} cell{'s' * (cells > 1)}."
    return Claim("region", PROVED, text, figures={"cells": cells})


def delta_claim(safe_set: SafeSet) -> Claim:
    found = overlap(safe_set.region)
    product, epsilon = float(safe_set.gamma) * found.delta, float(safe_set.epsilon)
    text = f"delta = {found.delta:.4g}, at {show(found.witness)} in cells {list(found.cells)}; "
    if product > epsilon:
        status = PROVED if found.exact else ESTIMATED
        text += f"gamma*delta = {product:.4g} > epsilon."
        text += "" if found.exact else " Not every group of cells was tried."
    else:
        status = REFUTED
        text += (
            f"gamma*delta = {product:.4g} <= epsilon. The set is still invariant, but a blended "
            "input may jump there. Lower epsilon, or overlap those cells more."
        )
    figures = {"delta": found.delta, "cells": list(map(int, found.cells))}
    return Claim("delta", status, text, False, listed(found.witness), figures)


def loss_claims(safe_set: SafeSet) -> list[Claim]:
    shrink = resting_margin(safe_set)
    vanished, closed = losses(safe_set.region, shrink)
    limit = f"epsilon/gamma{' with uncertainty' * (safe_set._bounds is not None)} = {shrink:.4g}"
    if vanished:
        places = [f"{cell} at {show(centre)}" for cell, centre, _ in vanished]
        text = f"Cells vanish at {limit}: {_some(places)}. Lower it below {vanished[0][2]:.4g}."
        cells = {"cells": [int(cell) for cell, _, _ in vanished]}
        positions = Claim("positions", REFUTED, text, False, listed(vanished[0][1]), cells)
    elif safe_set.velocity is not None and not _can_turn_inward(safe_set):
        text = (
            f"Every cell survives, but the speed limits exclude positions within {limit} of a wall."
        )
        positions = Claim("positions", REFUTED, text + " Lower epsilon.", False)
    else:
        positions = Claim("positions", PROVED, f"None is lost: each cell survives {limit}.", False)
    if not closed:
        return [positions, Claim("passages", PROVED, f"None is closed by {limit}.", False)]
    places = [f"cells {a} and {b} at {show(point)}" for a, b, point, _ in closed]
    fix = f"Lower it below {closed[0][3]:.4g}." if closed[0][3] else "Make touching cells overlap."
    text = f"Closed by {limit}: {_some(places)}. {fix}"
    pairs = {"cells": [[int(a), int(b)] for a, b, _, _ in closed]}
    return [positions, Claim("passages", REFUTED, text, False, listed(closed[0][2]), pairs)]


def _can_turn_inward(safe_set: SafeSet) -> bool:
    """Whether each vertex of each cell has an allowed velocity that puts z in the shrunk cell."""
    from scipy.optimize import nnls

    gamma, limits = float(safe_set.gamma), Sides.of(safe_set.velocity, safe_set.region.dim)
    normals = np.asarray(safe_set.region.normals, float)
    offsets = np.asarray(safe_set.region.offsets, float)
    for rows, vertices in zip(safe_set.region.cells, cell_vertices(safe_set.region), strict=True):
        a, b = normals[list(rows)], offsets[list(rows)]
        for q in vertices:
            g, h = a, float(safe_set.epsilon) - gamma * (a @ q + b)
            g, h = np.vstack([g, -limits.c]), np.concatenate([h, -limits.d])
            # Lawson and Hanson's least-distance form of: the shortest v with g·v >= h.
            system = np.vstack([g.T, h / float(safe_set.epsilon)])
            target = np.eye(len(q) + 1)[-1]
            residual = system @ nnls(system, target)[0] - target
            if np.linalg.norm(residual) < 1e-9:
                return False
            speed = float(safe_set.epsilon) * np.linalg.norm(residual[:-1] / residual[-1])
            if np.any(speed > limits.radii):
                return False
    return True


def speed_claim(safe_set: SafeSet) -> Claim:
    bound = fastest(safe_set)
    text = f"No state of the safe set is faster than {bound:.4g}."
    return Claim("speed", PROVED, text, False, figures={"max_speed": bound})


def _some(places: list[str]) -> str:
    more = len(places) - _MOST_NAMED
    return "; ".join(places[:_MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")
