"""The sine and cosine of a vector, which are most of a small robot's dynamics."""

import functools
import math
from fractions import Fraction

import numpy as np

from .operations import literal

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")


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

    def number(value: float | Fraction) -> str:
        return literal(real.type(value))

    def series(first: int) -> str:
        powers = range(first, 12 if real == np.float32 else 18, 2)
        *terms, last = (number((-1) ** (k // 2) / math.factorial(k)) for k in powers)
        return functools.reduce(lambda inner, term: f"{term} + z * ({inner})", terms[::-1], last)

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
