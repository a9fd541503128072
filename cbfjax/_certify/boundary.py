"""The paper's general invariance condition, for systems that have no brake.

At each boundary state, some allowed input must make every barrier that is zero rise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import sparse
from scipy.optimize import linprog

from .._filter import SafetyFilter
from .._geometry import cell_faces
from .._safe_set import SafeSet
from .._safe_set.projection import throw_within
from .._sides import Sides
from .actuation import sampled_gains
from .certificate import ESTIMATED, REFUTED, Claim, listed, show
from .shape import fastest
from .survey import dynamics

_MOST_SAMPLES = 1024
_THROWS = (2.0, 2.0, 1.0, 0.2, 0.03)  # in cell widths: first from everywhere, then near the worst
_MOST_CUTS = 20


def boundary_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Claim:
    count = min(samples, _MOST_SAMPLES)
    states, tried = filt.safe_set.sample(key, count), 0
    worst = np.inf, np.asarray(states[0]), ""
    for number, size in enumerate(_THROWS, start=1):
        thrown = np.asarray(_throw(filt.safe_set, states, jax.random.fold_in(key, number), size))
        rates, names = _best_rates(filt, thrown)
        tried += int(np.sum(rates < np.inf))
        order = np.argsort(rates)
        if rates[order[0]] < worst[0]:
            worst = float(rates[order[0]]), thrown[order[0]], names[order[0]]
        states = jnp.asarray(np.resize(thrown[order[: count // 16 + 1]], thrown.shape))
    rate, state, barriers = worst
    figures = {"rate": rate, "samples": tried}
    if rate > 0 and tried:
        text = (
            "Some allowed input turns the state inward at each boundary state tried "
            f"({tried:,} linear programs, with local search)."
        )
        return Claim("input", ESTIMATED, text, figures=figures)
    text = (
        f"At x = {show(state)} no allowed input turns the state inward from {barriers}: the best "
        f"rate is {rate:.4g}. Change gamma or the region, or add an actuator."
    )
    return Claim("input", REFUTED, text, state=listed(state), figures=figures)


def authority_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Claim:
    region = filt.safe_set.region
    gains = sampled_gains(filt, key, samples)
    reach = np.abs(np.einsum("rn,snm->rsm", np.asarray(region.normals), gains)).max(axis=(1, 2))
    walls = sorted({r for cell in region.cells for r in cell if reach[r] <= 1e-7 * reach.max()})
    if not walls:
        text = f"The input acts on every wall ({samples:,} samples)."
        return Claim("authority", ESTIMATED, text, False)
    names = ", ".join(f"{wall} with normal {show(region.normals[wall])}" for wall in walls)
    text = (
        f"The input has no authority along wall {names} ({samples:,} samples); only the system's "
        "own drift can keep it off there."
    )
    return Claim("authority", REFUTED, text, False, figures={"walls": walls})


@jax.jit
def _throw(safe_set: SafeSet, states: Array, key: PRNGKeyArray, size: float) -> Array:
    keys = jax.random.split(key, len(states))
    return jax.vmap(throw_within, (None, 0, 0, None))(safe_set, states, keys, size)


def _best_rates(filt: SafetyFilter, states: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """For each state, the fastest that all its zero barriers can rise; inf if none is zero."""
    safe_set, n, (qs, vs) = filt.safe_set, filt.system.n, filt.system.layout.split(states)
    (drifts, gains), speed = dynamics(filt.system, qs, vs), fastest(safe_set)
    scale = speed + float(safe_set.gamma) * np.abs(qs).max()
    near = max(1e-9, 1e3 * float(np.finfo(states.dtype).eps)) * scale
    faces = tuple(np.asarray(part, float) for part in cell_faces(safe_set.region))
    limits = Sides.of(safe_set.velocity, n)
    rates, names, programs = np.full(len(states), np.inf), [], {}
    for i, (q, v) in enumerate(zip(qs.astype(float), vs.astype(float), strict=True)):
        walls = _zero_walls(safe_set, faces, q, v, near)
        outward = limits.weights**2 * v
        outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
        speeds = -np.vstack([limits.c, outward])[limits.available - limits.used(v) <= near]
        names.append(
            " and ".join(
                [f"the wall with normal {show(a)}" for a in walls] + ["a speed limit"] * len(speeds)
            )
        )
        normals = np.vstack([walls, speeds])
        coasting = np.concatenate([float(safe_set.gamma) * walls @ v, np.zeros(len(speeds))])
        if not np.isfinite(drifts[i].sum() + gains[i].sum()):
            rates[i] = -np.inf
        elif len(normals):
            programs[i] = normals @ gains[i], coasting + normals @ drifts[i]
    if programs:
        rates[list(programs)] = _solve_all(
            filt, list(programs.values()), float(safe_set.gamma) * speed
        )
    return rates, names


def _zero_walls(
    safe_set: SafeSet, faces: tuple, q: np.ndarray, v: np.ndarray, near: float
) -> np.ndarray:
    """The normals of the look-ahead barriers that make B zero at this state."""
    normals, offsets = faces
    heights = normals @ q + offsets
    look_ahead = normals @ v + float(safe_set.gamma) * heights - float(safe_set.epsilon)
    holds = np.minimum(heights, look_ahead).min(axis=1) >= -near
    if np.any(holds & (look_ahead.min(axis=1) > near)):
        return np.zeros((0, len(q)))
    return np.unique(normals[holds[:, None] & (look_ahead <= near)], axis=0)


def _solve_all(filt: SafetyFilter, programs: list[tuple], cap: float) -> np.ndarray:
    """Maximise t ≤ cap subject to slope·u + constant ≥ t, for every (slope, constant) at once.

    A ball is closed in from outside by tangent planes, so a refutation is never an artefact.
    """
    limits, m = Sides.of(filt.inputs, filt.system.m), filt.system.m
    around = [np.vstack([np.diag(weights), -np.diag(weights)]) for weights in limits.weights]
    c, d = np.vstack([limits.c, *around]), np.append(limits.d, np.repeat(limits.radii, 2 * m))
    blocks = [
        np.block([[-slope, np.ones((len(slope), 1))], [c, np.zeros((len(c), 1))]])
        for slope, _ in programs
    ]
    levels = [np.concatenate([constant, d]) for _, constant in programs]
    for _ in range(_MOST_CUTS):
        result = linprog(
            np.tile(-np.eye(m + 1)[m], len(blocks)),
            A_ub=sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csr"),
            b_ub=np.concatenate(levels),
            bounds=([(None, None)] * m + [(None, cap)]) * len(blocks),
        )
        if not result.success:
            raise RuntimeError(f"The boundary's linear programs were not solved: {result.message}")
        solution = result.x.reshape(-1, m + 1)
        lengths = limits.used(solution[:, :m])[:, len(limits.d) :]
        outside = np.argwhere(lengths > limits.radii * (1 + 1e-4))
        if not len(outside):
            break
        for i, ball in outside:
            tangent = limits.weights[ball] ** 2 * solution[i, :m] / lengths[i, ball]
            blocks[i] = np.vstack([blocks[i], np.append(tangent, 0)])
            levels[i] = np.append(levels[i], limits.radii[ball])
    return solution[:, m]
