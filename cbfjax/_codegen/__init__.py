"""C from a jaxpr: interpreter → graph of arrays → schedule → printer → library."""

from .interpreter import KERNEL, place_of
from .keys import LONG_KEYS, is_key
from .library import check_fit, compiler, flags_for_batch, has_avx2, load, most_stack
from .operations import Unsupported, c_type, literal, stored_type
from .printer import Body
from .source import c_batch, c_body, c_thread

__all__ = [
    "KERNEL",
    "LONG_KEYS",
    "Body",
    "Unsupported",
    "c_batch",
    "c_body",
    "c_thread",
    "c_type",
    "check_fit",
    "compiler",
    "flags_for_batch",
    "has_avx2",
    "is_key",
    "literal",
    "load",
    "most_stack",
    "place_of",
    "stored_type",
]
