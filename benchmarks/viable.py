"""The share of a linear system's viable states that a filter calls safe, by linear programs.

The viable set is convex, so one program for each ray from its middle gives its edge there.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import expm
from scipy.optimize import linprog

_SHELLS = 64  # states on each ray, each standing for the same volume


def held(a, b, dt):
    whole = expm(np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]) * dt)
    return whole[: len(a), : len(a)], whole[: len(a), len(a) :]


def edges(a, b, most_x, most_u, rays, holds):
    """How far along each ray a state can lie, and still be brought to rest within the limits."""
    n = len(a)
    steps = sparse.kron(sparse.eye(holds, holds + 1, k=1), np.eye(n))
    steps -= sparse.kron(sparse.eye(holds, holds + 1), a)
    dynamics = sparse.hstack([steps, sparse.kron(sparse.eye(holds), -b), np.zeros((holds * n, 1))])
    limits = np.r_[np.tile(most_x, holds), most_x[0], np.zeros(n - 1), np.tile(most_u, holds)]
    bounds = np.c_[np.r_[-limits, 0], np.r_[limits, np.inf]]
    cost, found = np.r_[np.zeros(len(limits)), -1], []
    for ray in rays:
        start = sparse.hstack([sparse.eye(n, len(limits)), -ray[:, None]])
        rows = sparse.vstack([dynamics, start])
        answer = linprog(cost, A_eq=rows, b_eq=np.zeros(rows.shape[0]), bounds=bounds)
        assert answer.success, answer.message
        found.append(answer.x[-1])
    return np.array(found)


def rays_like(states, count):
    """Spread as the states are, so that each ray stands for about the same volume."""
    turns = np.random.default_rng(0).normal(size=(count, states.shape[1]))
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    return turns @ np.linalg.cholesky(np.cov(np.asarray(states).T)).T


def share_of(is_safe, rays, lengths):
    """The share of the viable volume that is safe; and of a shell just outside it."""
    n = rays.shape[1]
    radii = ((np.arange(_SHELLS) + 0.5) / _SHELLS) ** (1 / n)
    ends, weights = rays * lengths[:, None], lengths**n / np.sum(lengths**n)
    inside = np.asarray(is_safe((ends[:, None] * radii[:, None]).reshape(-1, n)))
    return weights @ inside.reshape(len(rays), -1).mean(axis=1), np.mean(is_safe(1.001 * ends))
