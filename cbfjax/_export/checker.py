"""A program that holds the compiled filter to the test vectors."""

import numpy as np

from .._codegen import c_type, literal
from .functions import Function
from .vectors import TOLERANCES, Vectors

_PROGRAM = """\
/* cc -O2 {name}.c {name}_check.c -lm -o {name}_check && ./{name}_check */

#include <math.h>
#include <stdio.h>

#include "{name}.h"

{tables}
/* The tolerance is a share of 1 + the largest element that is expected. */
static int differs(const {real} *got, const {real} *expected, int size) {{
  {real} largest = 0;
  int wrong = 0;
  for (int i = 0; i < size; i++) {{
    const {real} length = fabs{f}(expected[i]);
    largest = length > largest && isfinite(length) ? length : largest;
  }}
  for (int i = 0; i < size; i++) {{
    const int same = got[i] == expected[i] || (isnan(got[i]) && isnan(expected[i]));
    wrong |= !same && !(fabs{f}(got[i] - expected[i]) <= {tolerance} * (1 + largest));
  }}
  return wrong;
}}

int main(void) {{
  int calls = 0, failures = 0;
{loops}  printf("{name}: %d of %d calls agree with JAX\\n", calls - failures, calls);
  return failures != 0;
}}
"""
_LOOP = """\
  for (int k = 0; k < {count}; k++, calls++) {{
{declarations}    const int returned = {function}({arguments});
    int wrong = returned != {function}_returned[k][0];
{comparisons}    if (wrong) {{
      printf("{function}: call %d differs, with status %d\\n", k, returned);
      failures++;
    }}
  }}
"""


def checker(functions: list[Function], vectors: list[Vectors], seen: list[np.ndarray]) -> str:
    name, real, tables = functions[0].prefix, functions[0].inputs[0].dtype, []
    if seen:
        tables.append(_table(f"{name}_obstacles seen", seen))
    for function, (inputs, outputs) in zip(functions, vectors, strict=True):
        statuses = outputs["status"]
        returned = np.take_along_axis(statuses, np.argmax(statuses != 0, axis=1)[:, None], axis=1)
        written = {one.name: outputs[one.name] for one in function.outputs}
        for key, rows in (inputs | written | {"returned": returned}).items():
            shape = f"[{rows.shape[0]}][{rows.shape[1]}]"
            tables.append(_table(f"{c_type(rows.dtype)} {function.name}_{key}{shape}", list(rows)))
    return _PROGRAM.format(
        name=name,
        real=c_type(real),
        f="f" * (real == np.float32),
        tolerance=literal(real.type(TOLERANCES[str(real)])),
        tables="\n".join(tables),
        loops="".join(map(_loop, functions, vectors)),
    )


def _table(declaration: str, rows: list[np.ndarray]) -> str:
    texts = [", ".join(map(literal, row.ravel())) or "0" for row in rows]
    lines = [
        f"  {{{t}}},\n" if row.ndim else f"  {t},\n" for t, row in zip(texts, rows, strict=True)
    ]
    return f"static const {declaration} = {{\n{''.join(lines)}}};\n"


def _loop(function: Function, vectors: Vectors) -> str:
    own = function.name
    arguments = [f"{own}_{one.name}[k]" + "[0]" * (not one.shape) for one in function.inputs]
    arguments += ["&seen"] * bool(function.obstacles) + [one.name for one in function.outputs]
    comparisons = [
        f"wrong |= differs({name}, {own}_{name}[k], {one.size});"
        if one.dtype.kind == "f"
        else f"for (int i = 0; i < {one.size}; i++) wrong |= {name}[i] != {own}_{name}[k][i];"
        for one in function.outputs
        for name in [one.name]
    ]
    return _LOOP.format(
        count=len(vectors.outputs["status"]),
        function=own,
        declarations="".join(f"    {one.member};\n" for one in function.outputs),
        arguments=", ".join(arguments),
        comparisons="".join(f"    {line}\n" for line in comparisons),
    )
