"""Sines and cosines, which are most of a small robot's dynamics: of a vector, and for a GPU."""

import functools
import math
from fractions import Fraction

import numpy as np

from .operations import literal

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")


def _number(real: np.dtype, value: float | Fraction) -> str:
    return literal(real.type(value))


def _series(real: np.dtype, first: int) -> str:
    """Taylor's terms from this power on, in z = r²."""
    powers = range(first, 12 if real == np.float32 else 18, 2)
    *terms, last = (_number(real, (-1) ** (k // 2) / math.factorial(k)) for k in powers)
    return functools.reduce(lambda inner, term: f"{term} + z * ({inner})", terms[::-1], last)


def sine_macro(real: np.dtype, lanes: range) -> str:
    """`SINE(x, quarters, function)` is sin(x + quarters·π/2), within two units in the last place.

    x less the nearest multiple of π/2 goes into Taylor's series. π/2 is taken in parts so short
    that their multiples are exact (Cody and Waite). Where they would not be, `function` is called.
    """
    bits = np.finfo(real).nmant
    spare, rest, parts = bits // 3, _HALF_PI, []
    for _ in range(4):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits + spare)
        parts.append(rest // unit * unit)
        rest -= parts[-1]

    number, series = functools.partial(_number, real), functools.partial(_series, real)
    # Added to a small number, this leaves the nearest whole one in the lowest bits.
    shift = number(1.5 * 2**bits)
    steps = [
        f"const real angle = x, shifted = angle * {number(1 / _HALF_PI)} + {shift};",
        f"const real n = shifted - {shift};",
        f"const real r = angle{''.join(f' - n * {number(part)}' for part in parts)}, z = r * r;",
        "const mask turns = (mask)shifted + quarters;",
        f"real y = SELECT((turns & 1) == 0, r + r * z * ({series(3)}), 1 + z * ({series(2)}));",
        "y = SELECT((turns & 2) == 0, y, -y);",
        f"const mask large = MASK(ABS(angle) > {number(2**spare)});",
        f"if (ANY(large)) for (int k = 0; k < {len(lanes)}; k++)",
        "if (large[k]) y[k] = function(angle[k]);",
        "y;",
    ]
    return "#define SINE(x, quarters, function) ({ " + " ".join(steps) + " })\n"


def single_sine() -> str:
    """`sine(x, quarters)` in C++ with no double, which CUDA's `sinf` takes for a large x.

    There x = m·2ᵉ, and its share of a turn is m times 64 bits of 1/2π (Payne and Hanek).
    """
    real = np.dtype(np.float32)
    number, rest, reduced = functools.partial(_number, real), _HALF_PI, "x"
    for _ in range(3):
        part = float(np.float32(float(rest)))
        rest, reduced = rest - Fraction(part), f"fmaf(n, {number(-part)}, {reduced})"
    bits = int(2**168 / (4 * _HALF_PI))
    first, second, third = (f"{bits >> shift & 2**64 - 1:#x}ull" for shift in (128, 64, 0))
    return f"""\
const auto sine = [](float x, int quarters) -> float {{
  float r;
  if (fabsf(x) < 65536.0f) {{
    const float n = rintf(x * {number(1 / _HALF_PI)});
    r = {reduced};
    quarters += (int)n;
  }} else {{
    union {{ float real; unsigned whole; }} both = {{x}};
    const int place = (int)(both.whole >> 23 & 255) - 126, shift = place & 63;
    const unsigned long long high = place < 64 ? {first} : place < 128 ? {second} : {third};
    const unsigned long long low = place < 64 ? {second} : place < 128 ? {third} : 0;
    unsigned long long turn = high << shift | low >> 1 >> (63 - shift);
    turn *= (both.whole & 0x7fffff) | 0x800000;
    turn = x < 0 ? 0 - turn : turn;
    const unsigned long long n = (turn + (1ull << 61)) >> 62;
    r = (float)(long long)(turn - (n << 62)) * {number(_HALF_PI / 2**62)} + (x - x);
    quarters += (int)n;
  }}
  const float z = r * r;
  const float y = quarters & 1 ? 1 + z * ({_series(real, 2)}) : r + r * z * ({_series(real, 3)});
  return quarters & 2 ? -y : y;
}};
"""
