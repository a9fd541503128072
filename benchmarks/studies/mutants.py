"""Remove each condition of the guard in turn, and see whether the guard's tests notice."""

import inspect
import textwrap

import pytest

from cbfjax._constraints import base, linearised, neighbours, planes, speed, swept, walls
from cbfjax._filter import guarded, sqp

# The function, a part of its source, what takes that part's place, and the tests to run.
MUTANTS = [
    (linearised.are_kept, "_GUARDED * now.stopping.stand_off", "0.0", "half"),
    (linearised.are_kept, "before if now.lenient else before + one_step", "-1.0", "worse"),
    (linearised.are_kept, "jnp.maximum(least - rounding, 0)", "least - rounding", "across"),
    (linearised.are_kept, "before + one_step", "before", "outrun"),
    (linearised._tightened, "stopping.bounds is None", "True", "tightening"),
    (walls.Walls.guard, "jnp.all(", "True | jnp.all(", "half"),
    (speed.Speed.guard, "jnp.all(", "True | jnp.all(", "speed"),
    (speed.Speed.guard, "not now.lenient", "False", "speed"),
    (planes.Planes.guard, "ends & starts", "starts", "obstacle"),
    (planes.Planes.guard, "ends & starts", "ends", "person"),
    (planes.Planes.guard, "jnp.all(kept | ~moving)", "True", "moving"),
    (swept.LocalSwept.guard, "kept & (", "(", "curve"),
    (swept.LocalSwept.guard, "now.stopping.bounds is not None", "False", "end"),
    (swept.LocalSwept.guard, "(clear | outside)", "True", "arc"),
    (swept.LocalSwept.guard, " & all_finite(points)", "", "undefined"),
    (base._ByMargins.guard, "are_kept(now, norm, values) & ", "", "own"),
    (base._ByMargins.guard, " & clear", "", "arc"),
    (neighbours.Neighbours.guard, "self.sides.guard(now).hard & ", "", "neighbour"),
    (neighbours.Neighbours.guard, " & (moved <= self.room)", "", "beyond"),
    (sqp.guard, " & is_allowed(problem.data, now.u)", "", "limits"),
    (sqp.step, "trim(problem.data.inputs, ", "(", "cut"),
    (sqp.back_off, "trim(problem.data.inputs, ", "(", "cut"),
    (guarded.status_of, "is_allowed(data, backup) & ", "", "untested"),
    (guarded.status_of, " & is_braking(data.now, brake)", "", "untested"),
    (guarded.status_of, "(not data.now.stopping.is_uncertain)", "True", "untested"),
    (sqp.sqp, "(accepted & (state.solves > 0))", "(state.solves > 0)", "alone"),
]


def is_noticed(function, old, new, tests):
    function = inspect.unwrap(function)
    source, scope, sound = textwrap.dedent(inspect.getsource(function)), {}, function.__code__
    if old not in source:
        raise ValueError(f"{function.__qualname__} no longer holds {old!r}.")
    exec(source.replace(old, new, 1), function.__globals__, scope)
    function.__code__ = scope[function.__name__].__code__
    try:
        arguments = ["-qx", "--tb=no", "--no-summary", "tests/guarded/test_guard.py", "-k", tests]
        return pytest.main(arguments) == pytest.ExitCode.TESTS_FAILED
    finally:
        function.__code__ = sound


def main():
    missed = [(one[0].__qualname__, one[1]) for one in MUTANTS if not is_noticed(*one)]
    print(
        f"{len(MUTANTS) - len(missed)} of {len(MUTANTS)} removals fail a test.", *missed, sep="\n"
    )
    return not missed
