"""The peers, set up for the same dynamics, walls and limits as one of our filters."""

import jax.numpy as jnp
import numpy as np
import qpax
from cbfpy import CBF, CBFConfig

from cbfjax._filter.data import problem_data
from cbfjax._filter.program import exact_program


def cbfpy_filter(filt, backend):
    """`(x, u_nom) -> u`, for a filter with one cell and box limits.

    Its rows are ours with α fixed at `alpha_min`. The dynamics are evaluated once and passed in,
    so that both sides pay the same for them.
    """
    system, safe_set, n = filt.system, filt.safe_set, filt.system.n
    normals, offsets = np.array(safe_set.region.normals), np.array(safe_set.region.offsets)
    gamma, epsilon, alpha = map(float, (safe_set.gamma, safe_set.epsilon, filt.gains.alpha_min))

    class Config(CBFConfig):
        def f(self, x, drift, gain):
            return jnp.concatenate([x[n:], drift])

        def g(self, x, drift, gain):
            return jnp.concatenate([jnp.zeros_like(gain), gain])

        def h_1(self, x, *_):
            speed = safe_set.velocity
            return (
                jnp.zeros(0) if speed is None else jnp.r_[speed.upper - x[n:], x[n:] - speed.lower]
            )

        def h_2(self, x, *_):
            return normals @ x[:n] + offsets - epsilon / gamma

        def alpha(self, h, *_):
            return alpha * h

        def alpha_2(self, h, *_):
            return gamma * h

    limits = {} if filt.inputs is None else {"u_min": filt.inputs.lower, "u_max": filt.inputs.upper}
    # A penalty above every multiplier makes its relaxed program exact.
    penalties = {"cbf_relaxation_penalty": 1e5, "control_relaxation_penalty": 1e7}
    tolerance = {"solver_tol": 1e-5} if backend == "elastiqp" else {}
    example = np.ones(n), np.eye(n, system.m)
    config = Config(
        2 * n, system.m, backend=backend, init_args=example, **limits, **penalties, **tolerance
    )
    barrier = CBF.from_config(config)
    return lambda x, u_nom: barrier.safety_filter(x, u_nom, *system.affine(x))


def program_of(filt, x, u_nom):
    data = problem_data(filt, filt.safe_set._states(), x, u_nom)
    return exact_program(data, data.states.cells.choice(0), False)


def qpax_filter(filt, backend):
    """`(x, u_nom) -> u`, with qpax alone on the very program that we solve."""

    def control(x, u_nom):
        program = program_of(filt, x, u_nom)
        none = jnp.zeros((0, len(program.q))), jnp.zeros(0)
        z = qpax.solve_qp_primal(
            jnp.diag(program.p), program.q, *none, program.g, program.h, backend=backend
        )
        return z[: filt.system.m]

    return control
