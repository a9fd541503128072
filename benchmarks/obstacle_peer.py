"""cbfpy with ElastiQP, on the distances that one of our filters keeps."""

import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig


def cbfpy_among(filt, distances, velocity, gain=10.0):
    """`(x, u_nom) -> u`, for a box region and box limits. `distances(q)` must stay above 0.

    Each distance and wall is one of cbfpy's barriers of relative degree 2, with `gain` for both
    of its rates. The dynamics are evaluated once and passed in, as ours are.
    """
    system, region, n = filt.system, filt.safe_set.region, filt.system.n
    normals, offsets = np.array(region.normals), np.array(region.offsets)
    stand_off = float(filt.safe_set.epsilon / filt.safe_set.gamma)

    class Config(CBFConfig):
        def f(self, x, drift, gains):
            return jnp.concatenate([x[n:], drift])

        def g(self, x, drift, gains):
            return jnp.concatenate([jnp.zeros_like(gains), gains])

        def h_1(self, x, *_):
            return jnp.concatenate([velocity.upper - x[n:], x[n:] - velocity.lower])

        def h_2(self, x, *_):
            return jnp.concatenate([normals @ x[:n] + offsets, distances(x[:n])]) - stand_off

        def alpha(self, h, *_):
            return gain * h

        def alpha_2(self, h, *_):
            return gain * h

    config = Config(
        2 * n,
        system.m,
        backend="elastiqp",
        init_args=(np.ones(n), np.eye(n, system.m)),
        u_min=np.broadcast_to(filt.inputs.lower, system.m),
        u_max=np.broadcast_to(filt.inputs.upper, system.m),
        cbf_relaxation_penalty=1e5,
        control_relaxation_penalty=1e7,
        solver_tol=1e-5,
    )
    barrier = CBF.from_config(config)
    return lambda x, u_nom: barrier.safety_filter(x, u_nom, *system.affine(x))
