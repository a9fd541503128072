"""The filter's program, assembled from the paper with NumPy and solved by DAQP.

It shares nothing with the package but the filter's parameters, and is what answers are held to.
"""

import daqp
import numpy as np

import cbfjax as cj


def solve_qp(p, q, g, h):
    """The minimiser of ½ zᵀPz + qᵀz subject to Gz ≤ h, or None."""
    p, q, g = (np.array(part, float) for part in (p, q, g))
    upper = np.minimum(np.array(h, float), 1e30)
    z, _, flag, _ = daqp.solve(p, q, g, upper, np.full(len(upper), -1e30), primal_tol=1e-11)
    return z if flag == 1 else None


def arm_dynamics(x):
    cos, sin = np.cos(x[1]), np.sin(x[1])
    inverse = np.linalg.inv([[5 / 3 + cos, 1 / 3 + cos / 2], [1 / 3 + cos / 2, 1 / 3]])
    return -inverse @ (sin / 2 * np.array([-2 * x[2] * x[3] - x[3] ** 2, x[2] ** 2])), inverse


def point_dynamics(x):
    return np.zeros(len(x) // 2), np.eye(len(x) // 2)


def limit_rows(limits, size):
    """(c, d) of c·w ≤ d."""
    if limits is None:
        return np.zeros((0, size)), np.zeros(0)
    if isinstance(limits, cj.Polytope):
        return -np.array(limits.normals), np.array(limits.offsets)
    d = np.concatenate([np.broadcast_to(b, size) for b in (limits.upper, -limits.lower)])
    return np.vstack([np.eye(size), -np.eye(size)])[np.isfinite(d)], d[np.isfinite(d)]


def cell_barriers(safe_set):
    """For each cell, (w, b) such that its wall barriers are w·x + b."""
    gamma, epsilon = float(safe_set.gamma), float(safe_set.epsilon)
    normals, offsets = np.array(safe_set.region.normals), np.array(safe_set.region.offsets)
    walls = [(normals[list(cell)], offsets[list(cell)]) for cell in safe_set.region.cells]
    return [
        (np.block([[a, 0 * a], [gamma * a, a]]), np.r_[b, gamma * b - epsilon]) for a, b in walls
    ]


def filter_answer(filt, x, u_nom, dynamics, cost=None, fixed_alpha=False):
    """(u, α, M), or None if the program is infeasible."""
    x, u_nom, cells = np.array(x), np.array(u_nom), cell_barriers(filt.safe_set)
    cost = cost or (np.eye(len(u_nom)), -2 * u_nom)
    levels = np.array([min(w @ x + b) for w, b in cells])
    if filt.union == "blend":
        return _answer(filt, x, dynamics, cost, cells, levels.max() - levels, fixed_alpha)
    answers = [
        _answer(filt, x, dynamics, cost, [cell], [0.0], fixed_alpha)
        for cell, level in zip(cells, levels, strict=True)
        if level >= 0
    ]
    solved = [z for z in answers if z is not None]
    return min(solved, key=lambda z: z[:-2] @ cost[0] @ z[:-2] + cost[1] @ z[:-2], default=None)


def _answer(filt, x, dynamics, cost, cells, gaps, fixed_alpha):
    (f2, g2), dt, gains = dynamics(x), filt.dt or 0.0, filt.gains
    n, m = g2.shape
    # ẋ = f + Gu, or with a held input (x⁺ − x)/dt = f + Gu.
    f, big_g = np.r_[x[n:] + dt / 2 * f2, f2], np.vstack([dt / 2 * g2, g2])
    c, d = limit_rows(filt.safe_set.velocity, n)
    barriers = [(w, b, gap) for (w, b), gap in zip(cells, gaps, strict=True)]
    barriers.append((np.hstack([0 * c, -c]), d, 0.0))
    g = [-np.c_[w @ big_g, w @ x + b, np.full(len(b), gap)] for w, b, gap in barriers]
    h = [w @ f for w, _, _ in barriers]
    c, d = limit_rows(filt.inputs, m)
    most, unit = 1 / dt if dt else np.inf, np.eye(m + 2)
    most = float(gains.alpha_min) if fixed_alpha else most
    g += [np.c_[c, np.zeros((len(c), 2))], [-unit[m], unit[m], -unit[m + 1]]]
    h += [d, [-min(float(gains.alpha_min), most), most, -float(gains.m_min)]]
    p = np.diag(np.r_[np.zeros(m), float(gains.alpha_weight), float(gains.m_weight)])
    p[:m, :m] = cost[0]
    return solve_qp(2 * p, np.r_[cost[1], 0, 0], np.vstack(g), np.concatenate(h))
