"""Each operation on numbers: its C, its value on constants, and C's names for the types."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
C_TYPES = {
    "bool": "int",
    "float32": "float",
    "float64": "double",
    "int8": "signed char",
    "int16": "short",
    "int32": "int",
    "int64": "long long",
    "uint8": "unsigned char",
    "uint16": "unsigned short",
    "uint32": "unsigned",
    "uint64": "unsigned long long",
}


class Unsupported(ValueError):
    """A function that has no form in C."""


class Operation(NamedTuple):
    """In the C, {0}, {1} and {2} are the operands, {f} marks single precision, {t} is the type, and
    {u} an unsigned type at least as wide, in which overflow is defined."""

    fold: Callable[..., np.ndarray] | None
    real: str
    whole: str | None = None  # for integers, if it differs
    truth: str | None = None  # for booleans, if that differs again


# The functions of <math.h> that are calls, which a compiler cannot vectorise.
_CALLS = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p sin
    sinh tan tanh"""
CALLS = {*_CALLS.split(), "atan2", "nextafter", "pow", "rem"}

OPERATIONS = {
    **{name: Operation(getattr(np, name, None), name + "{f}({0})") for name in _CALLS.split()},
    **{name: Operation(getattr(np, name), name + "{f}({0})") for name in ("ceil", "floor", "sqrt")},
    "atan2": Operation(np.arctan2, "atan2{f}({0}, {1})"),
    "nextafter": Operation(np.nextafter, "nextafter{f}({0}, {1})"),
    "pow": Operation(np.power, "pow{f}({0}, {1})"),
    "round_away": Operation(None, "round{f}({0})"),
    "round_even": Operation(np.rint, "rint{f}({0})"),
    "copy": Operation(None, "{0}"),
    "add": Operation(np.add, "{0} + {1}", "({t})(({u}){0} + ({u}){1})", "{0} | {1}"),
    "sub": Operation(np.subtract, "{0} - {1}", "({t})(({u}){0} - ({u}){1})"),
    "mul": Operation(np.multiply, "{0} * {1}", "({t})(({u}){0} * ({u}){1})", "{0} & {1}"),
    "neg": Operation(np.negative, "-{0}", "({t})(0 - ({u}){0})"),
    "abs": Operation(np.abs, "fabs{f}({0})", "{0} > 0 ? {0} : ({t})(0 - ({u}){0})"),
    "div": Operation(np.divide, "{0} / {1}"),
    "rem": Operation(np.fmod, "fmod{f}({0}, {1})"),
    # Of integers, by a divisor that is known to be safe.
    "quotient": Operation(lambda a, b: (a - np.fmod(a, b)) // b, "{0} / {1}"),
    "remainder": Operation(np.fmod, "{0} % {1}"),
    # A NaN on either side is the result, as in JAX. C's fmax would drop it.
    "max": Operation(np.maximum, "({0} > {1}) | ({0} != {0}) ? {0} : {1}", "{0} > {1} ? {0} : {1}"),
    "min": Operation(np.minimum, "({0} < {1}) | ({0} != {0}) ? {0} : {1}", "{0} < {1} ? {0} : {1}"),
    # The same where the first is known to be a number. These are one instruction.
    "known_max": Operation(None, "{0} > {1} ? {0} : {1}"),
    "known_min": Operation(None, "{0} < {1} ? {0} : {1}"),
    "sign": Operation(
        np.sign, "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}", "{0} > 0 ? 1 : {0} ? ({t})-1 : 0"
    ),
    "is_finite": Operation(np.isfinite, "fabs{f}({0}) < ({t})INFINITY"),
    "eq": Operation(np.equal, "{0} == {1}"),
    "ne": Operation(np.not_equal, "{0} != {1}"),
    "lt": Operation(np.less, "{0} < {1}"),
    "le": Operation(np.less_equal, "{0} <= {1}"),
    "and": Operation(np.bitwise_and, "{0} & {1}"),
    "or": Operation(np.bitwise_or, "{0} | {1}"),
    "xor": Operation(np.bitwise_xor, "{0} ^ {1}"),
    "not": Operation(np.invert, "({t})~{0}", truth="{0} ^ 1"),
    "shift_left": Operation(None, "({t})(({u}){0} << {1})"),
    "shift_right": Operation(None, "{0} >> {1}"),
    "select": Operation(np.where, "{0} ? {1} : {2}"),
    "convert": Operation(lambda a: a, "({result}){0}"),
    "bitcast": Operation(None, "{0}"),
    "load": Operation(None, ""),
}


@functools.cache
def c_type(dtype: np.dtype) -> str:
    if (name := C_TYPES.get(str(dtype))) is None:
        raise Unsupported(f"C99 has no type for {dtype}")
    return name


def stored_type(dtype: np.dtype) -> str:
    """As NumPy and XLA keep it. In a register, a boolean is an int."""
    return "unsigned char" if dtype == BOOL else c_type(dtype)


def expression(op: str, operands: list[str], dtype: np.dtype, result: np.dtype) -> str:
    """The C for `op` on operands of `dtype`."""
    _, real, whole, truth = OPERATIONS[op]
    template = {"f": real, "b": truth or whole or real}.get(dtype.kind, whole or real)
    single, wide = dtype == np.float32, dtype.itemsize == 8
    unsigned = "unsigned long long" if wide else "unsigned"
    return template.format(
        *operands, f="f" * single, t=c_type(dtype), u=unsigned, result=c_type(result)
    )


def literal(value: np.generic) -> str:
    """Exact: a float's shortest decimal form reads back as the same bits."""
    kind, size = value.dtype.kind, value.dtype.itemsize
    if kind == "f" and not np.isfinite(value):
        name = "NAN" if np.isnan(value) else "INFINITY" if value.item() > 0 else "-INFINITY"
        return f"(({c_type(value.dtype)}){name})"
    if kind == "f":
        # `str` would follow NumPy's print options.
        text = repr(float(np.format_float_scientific(value))) + "f" * (size == 4)  # type: ignore[arg-type]
    else:
        number, suffix = int(value.item()), "u" * (kind == "u") + "ll" * (size == 8)
        least = kind == "i" and number == np.iinfo(str(value.dtype)).min
        text = f"{number + 1}{suffix} - 1" if least else f"{number}{suffix}"
    return f"({text})" if text[0] == "-" else text
