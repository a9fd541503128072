"""The brake test: if the brake lies within the limits, the filter's program is feasible."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.spatial.distance import pdist

from .._filter import SafetyFilter
from .._geometry import cell_vertices
from .._limits import room
from .._systems.builtin import TwoLinkArm
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, show
from .effort import SAMPLES, hardest_state, proved_effort, searched_effort
from .survey import dynamics


def is_fully_actuated(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> bool:
    """Whether G₂ has full row rank at sampled states, and shows no sign of losing it between."""
    system = filt.system
    if system.m < system.n or system._point_mass is not None or type(system) is TwoLinkArm:
        return system.m >= system.n
    gains = sampled_gains(filt, key, samples)
    if not np.isfinite(gains).all():
        return True  # The brake test reports the state.
    singular = np.linalg.svd(gains, compute_uv=False)
    changes_sign = system.m == system.n and len(set(np.sign(np.linalg.det(gains)))) > 1
    return not changes_sign and bool(np.all(singular[:, -1] > 1e-6 * singular[:, 0]))


def sampled_gains(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> np.ndarray:
    states = np.asarray(filt.safe_set.sample(key, samples))
    return dynamics(filt.system, *filt.system.layout.split(states))[1]


def input_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int = SAMPLES) -> Claim:
    effort = proved_effort(filt)
    if effort is not None and effort.is_met:
        return Claim("input", PROVED, f"The brake needs at most {effort}.", figures=effort.figures)
    if effort is not None and not filt.safe_set._backup.is_straight:
        text = f"The brake needs {effort}. Shrink the braking set, or let design() choose it."
        return Claim("input", REFUTED, text, figures=effort.figures)

    effort = searched_effort(filt, key, samples)
    status, where = ESTIMATED if effort.is_met else REFUTED, f"x = {show(effort.state)}"
    text = f"The brake needs {effort}, at {where}"
    if not math.isfinite(effort.needed):
        text = f"The dynamics are not finite at {where}. Mend them, or the region."
    elif not effort.is_met:
        fix = "Lower gamma, or let design() choose it."
        if filt.safe_set.braking is not None:
            fix = "Shrink the braking set or the speed limits, or let design() choose them."
        text += f". {holding_problem(filt, key, samples) or fix}"
    elif filt.inputs is None and type(filt.system) is TwoLinkArm:
        status = PROVED
        text = (
            "The input is unlimited and the mass matrix invertible, so the brake always exists. "
            f"It reaches {effort.needed:.4g} (a search over the safe set)."
        )
    else:
        text += " (a search over the safe set)."
    return Claim("input", status, text, True, effort.state, effort.figures | {"samples": samples})


def holding_problem(filt: SafetyFilter, key: PRNGKeyArray, samples: int = SAMPLES) -> str | None:
    """Why no γ will do, if the system cannot even be held at rest."""
    effort = searched_effort(filt, key, samples, at_rest=True)
    if effort.needed < effort.available:
        return None
    q = filt.system.layout.split(np.array(effort.state))[0]
    return (
        f"Gravity alone (the drift at rest) needs {effort} at q = {show(q)}, which is "
        f"{effort.needed - effort.available:.4g} too much. Raise the limits, or leave such "
        "positions out of the region."
    )


def theorem_figures(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> dict[str, float]:
    """The constants of the paper's Theorem 4.2, and the two sides of its inequality."""

    def at_rest(q: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.linalg.norm(dynamics(filt.system, q, 0 * v)[0], axis=1)

    def per_speed(q: np.ndarray, v: np.ndarray) -> np.ndarray:
        change = dynamics(filt.system, q, v)[0] - dynamics(filt.system, q, 0 * v)[0]
        return np.linalg.norm(change, axis=1) / np.maximum(np.linalg.norm(v, axis=1), 1e-9)

    def per_acceleration(q: np.ndarray, v: np.ndarray) -> np.ndarray:
        gains = np.nan_to_num(dynamics(filt.system, q, v)[1])
        return 1 / np.maximum(np.linalg.svd(gains, compute_uv=False)[:, -1], 1e-300)

    if (mass := filt.system._point_mass) is not None:
        k1, k2, kg = 0.0, 0.0, float(mass)
    else:
        scores = at_rest, per_speed, per_acceleration
        k1, k2, kg = (hardest_state(filt, score, key, samples)[0] for score in scores)
    c = max(float(pdist(vertices).max()) for vertices in cell_vertices(filt.safe_set.region))
    d, gamma = float(room(filt.inputs, jnp.zeros(filt.system.m))), float(filt.safe_set.gamma)
    sides = {"needed": gamma * (k2 + gamma) * kg * c, "available": (d - k1 * kg) / 2}
    return {"k1": k1, "k2": k2, "kG": kg, "c": c, "d": d, **sides}


def theorem_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Claim:
    figures, exact = theorem_figures(filt, key, samples), filt.system._point_mass is not None
    holds = figures["needed"] < figures["available"]
    constants = ", ".join(f"{name} = {figures[name]:.4g}" for name in ("k1", "k2", "kG", "c", "d"))
    text = (
        f"The paper's rule gamma(k2 + gamma) kG c < (d - k1 kG)/2 reads {figures['needed']:.4g} "
        f"{'<' if holds else '>='} {figures['available']:.4g}, with {constants}"
    )
    text += "." if exact else " (a search over the safe set)."
    text += "" if holds else " It is only sufficient: the brake test decides."
    status = (PROVED if exact else ESTIMATED) if holds else REFUTED
    return Claim("theorem_4_2", status, text, False, figures=figures)
