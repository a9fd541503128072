"""When XLA's optimiser costs a program more time than it saves."""

from typing import Any

import jax

from .._codegen import Unsupported, compiler

Options = dict[str, Any]

# It halves the wait for XLA, and slows a Panda's step, which is mostly generated C, by 40%.
UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # XLA's older emitters halve it again, but are being retired.
    UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False
_MOST_STEPS = 2**16


def options_for(steps: float) -> Options | None:
    """The compiler's options, for a program that simulates so many steps in all its calls."""
    if steps > _MOST_STEPS or jax.default_backend() != "cpu":
        return None
    try:
        compiler()
    except Unsupported:  # XLA then runs the filter itself, which would be many times slower.
        return None
    return UNOPTIMISED
