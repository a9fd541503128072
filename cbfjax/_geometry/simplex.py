"""Thousands of tiny linear programs at once, by the dual simplex method."""

import numpy as np

_FAR, _MOST_PIVOTS = 1e10, 60


def minimisers(cost: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each program, the x with normals @ x + offsets >= 0 at which cost @ x is least.

    A program that is unbounded, infeasible or too ill-conditioned gives NaN.
    """
    count, rows, dim = normals.shape
    # The slight tilt breaks ties, which would let the method cycle.
    cost = cost + 1e-10 * np.sqrt(np.arange(2, dim + 2))
    signs, found = np.sign(cost), np.full((count, dim), np.nan)
    # It starts at a far corner, which is held by rows that are not the program's own.
    live, basis = np.arange(count), np.full((count, dim), -1)
    points, weights = np.tile(-_FAR * signs, (count, 1)), np.tile(np.abs(cost), (count, 1))
    inverse, levels = np.tile(np.diag(signs), (count, 1, 1)), np.full((count, dim), _FAR)
    for _ in range(_MOST_PIVOTS + rows):
        heights = np.einsum("kfn,kn->kf", normals, points) + offsets
        each, row = np.arange(len(live)), heights.argmin(axis=1)
        solved = heights[each, row] >= -1e-13 * np.einsum("kn->k", np.abs(points))
        own = solved & (basis.min(axis=1) >= 0)
        found[live[own]] = points[own]
        shares = np.einsum("kn,knm->km", normals[each, row], inverse)
        ratios = np.where(shares > 1e-9, weights / np.maximum(shares, 1e-9), np.inf)
        going = np.flatnonzero(~solved & np.isfinite(ratios).any(axis=1))
        if not len(going):
            break
        live, normals, offsets = live[going], normals[going], offsets[going]
        basis, weights, inverse, levels = (a[going] for a in (basis, weights, inverse, levels))
        row, shares, ratios = row[going], shares[going], ratios[going]
        each, leaving = np.arange(len(live)), ratios.argmin(axis=1)
        step = ratios[each, leaving]
        column = inverse[each, :, leaving] / shares[each, leaving, None]
        weights -= step[:, None] * shares
        inverse -= column[:, :, None] * shares[:, None, :]
        weights[each, leaving], inverse[each, :, leaving] = step, column
        basis[each, leaving], levels[each, leaving] = row, offsets[each, row]
        points = -np.einsum("knm,km->kn", inverse, levels)
    return found
