"""The constants of the filter's program."""

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Scalar, positive


class Gains(eqx.Module):
    """The program's cost is ‖u − u_nom‖² + alpha_weight·α² + m_weight·M².

    Args:
        alpha_min: the least α, in 1/s. A barrier may fall at the rate α, so a higher value
            intervenes later and harder.
        alpha_weight: the price of a larger α.
        m_min: the least M, which relaxes the barriers of cells other than the best one.
        m_weight: the price of a larger M.
    """

    alpha_min: Float[Array, ""]
    alpha_weight: Float[Array, ""]
    m_min: Float[Array, ""]
    m_weight: Float[Array, ""]

    def __init__(
        self,
        alpha_min: Scalar = 40.0,
        alpha_weight: Scalar = 1.0,
        m_min: Scalar = 40.0,
        m_weight: Scalar = 1.0,
    ) -> None:
        self.alpha_min = positive("alpha_min", alpha_min)
        self.alpha_weight = positive("alpha_weight", alpha_weight)
        self.m_min = positive("m_min", m_min)
        self.m_weight = positive("m_weight", m_weight)
