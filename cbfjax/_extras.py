"""Dependencies that may be missing, or faulty."""

import importlib
import os
from types import ModuleType

# Both faults lie in the fusions that XLA hands to YNNPACK: jax-ml/jax 39103 and 39257.
_FAULTY_JAXLIB = {"0.10.2": "computes wrong numbers in large batches", "0.11.0": "can crash"}
_NO_FUSIONS = "--xla_cpu_experimental_ynn_fusion_type="


def check_jax() -> None:
    """The package's requirements exclude these releases, but a later install can bring them."""
    from jaxlib import __version__ as release

    if release in _FAULTY_JAXLIB and _NO_FUSIONS not in os.environ.get("XLA_FLAGS", "").split():
        raise ImportError(
            f"jaxlib {release} {_FAULTY_JAXLIB[release]} on a CPU, so cbfjax does not run on it. "
            'Run: pip install "jax>=0.10.1,!=0.10.2,!=0.11.0". If you must keep it, start Python '
            f"with XLA_FLAGS={_NO_FUSIONS}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the {extra!r} extra. In a clone of cbfjax, run: "
            f'pip install ".[{extra}]"'
        ) from error
