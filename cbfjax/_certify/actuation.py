"""The brake test: if the brake lies within the limits, the filter's program is feasible."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.spatial.distance import pdist

from .._filter import SafetyFilter
from .._geometry import cell_vertices
from .._limits import room
from .._systems.builtin import DoubleIntegrator, TwoLinkArm
from . import braking
from .certificate import ESTIMATED, PROVED, REFUTED, Claim, listed, show


def is_fully_actuated(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> bool:
    """Whether G₂ has full row rank at sampled states, and shows no sign of losing it between."""
    system = filt.system
    if system.m < system.n or isinstance(system, DoubleIntegrator | TwoLinkArm):
        return system.m >= system.n
    gains = np.asarray(affine_at(system, filt.safe_set.sample(key, samples))[1], float)
    if not np.isfinite(gains).all():
        return True  # The brake test reports the state.
    singular = np.linalg.svd(gains, compute_uv=False)
    changes_sign = system.m == system.n and len(set(np.sign(np.linalg.det(gains)))) > 1
    return not changes_sign and bool(np.all(singular[:, -1] > 1e-6 * singular[:, 0]))


affine_at = jax.jit(lambda system, states: jax.vmap(system.affine)(states))


def input_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Claim:
    demand = braking.proved_demand(filt)
    if demand is not None and demand.is_met:
        text = f"The brake needs at most {demand.needed:.4g} {_of(demand)}."
        return Claim("input", PROVED, text, figures=_figures(demand))

    demand = braking.searched_demand(filt, key, samples)
    state, figures = listed(demand.state), _figures(demand) | {"samples": samples}
    text = f"The brake needs {demand.needed:.4g} {_of(demand)}, at x = {show(state)}"
    status = ESTIMATED if demand.is_met else REFUTED
    if not math.isfinite(demand.needed):
        text = f"The dynamics are not finite at x = {show(state)}. Mend them, or the region."
    elif not demand.is_met:
        fix = holding_problem(filt, key, samples) or "Lower gamma, or let design() choose it."
        text += f", where it is {show(braking.brake(filt, jnp.asarray(demand.state)))}. {fix}"
    elif filt.inputs is None and isinstance(filt.system, TwoLinkArm):
        status = PROVED
        text = (
            "The input is unlimited and the mass matrix invertible, so the brake always exists. "
            f"It reaches {demand.needed:.4g} ({samples:,} samples and local search)."
        )
    else:
        text += f" ({samples:,} samples and local search)."
    return Claim("input", status, text, True, state, figures)


def _of(demand: braking.Demand) -> str:
    unlimited = math.isinf(demand.available)
    return "of an unlimited input" if unlimited else f"of the {demand.available:.4g} available"


def _figures(demand: braking.Demand) -> dict[str, float]:
    return {"needed": demand.needed, "available": demand.available}


def holding_problem(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> str | None:
    """Why no γ will do, if the system cannot even be held at rest."""
    demand = braking.holding_demand(filt, key, samples)
    if demand.needed < demand.available:
        return None
    return (
        f"Gravity alone (the drift at rest) needs {demand.needed:.4g} {_of(demand)} at "
        f"q = {show(listed(demand.state)[: filt.system.n])}, which is "
        f"{demand.needed - demand.available:.4g} too much. Raise the limits, or leave such "
        "positions out of the region."
    )


def theorem_figures(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> dict[str, float]:
    """The constants of the paper's Theorem 4.2, and the two sides of its inequality."""
    if isinstance(filt.system, DoubleIntegrator):
        k1, k2, kg = 0.0, 0.0, float(filt.system.mass)
    else:
        k1, k2, kg = braking.dynamics_constants(filt, key, samples)
    c = max(float(pdist(vertices).max()) for vertices in cell_vertices(filt.safe_set.region))
    d, gamma = float(room(filt.inputs, jnp.zeros(filt.system.m))), float(filt.safe_set.gamma)
    sides = {"needed": gamma * (k2 + gamma) * kg * c, "available": (d - k1 * kg) / 2}
    return {"k1": k1, "k2": k2, "kG": kg, "c": c, "d": d, **sides}


def theorem_claim(filt: SafetyFilter, key: PRNGKeyArray, samples: int) -> Claim:
    figures, exact = theorem_figures(filt, key, samples), isinstance(filt.system, DoubleIntegrator)
    holds = figures["needed"] < figures["available"]
    constants = ", ".join(f"{name} = {figures[name]:.4g}" for name in ("k1", "k2", "kG", "c", "d"))
    text = (
        f"The paper's rule gamma(k2 + gamma) kG c < (d - k1 kG)/2 reads {figures['needed']:.4g} "
        f"{'<' if holds else '>='} {figures['available']:.4g}, with {constants}"
    )
    text += "." if exact else f" ({samples:,} samples and local search)."
    text += "" if holds else " It is only sufficient: the brake test decides."
    status = (PROVED if exact else ESTIMATED) if holds else REFUTED
    return Claim("theorem_4_2", status, text, False, figures=figures)
