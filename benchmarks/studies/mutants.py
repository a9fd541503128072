"""Remove each condition that safety rests on, and see whether a test or the hunt notices."""

import contextlib
import functools
import inspect
import textwrap

import jax
import pytest

from benchmarks.hunt.judge import KINDS
from benchmarks.hunt.search import trial
from benchmarks.hunt.situation import Situation
from cbfjax._barriers import base, linearised
from cbfjax._constraints import neighbours, planes, speed, walls
from cbfjax._filter import guarded, pending, sqp
from cbfjax._obstacles import beams, scans
from cbfjax._stopping import arcs, lag
from cbfjax._sweeping import rolling, swept

# The rows alone keep most runs safe, so the guard is hunted with a solver that ignores them.
unaided = functools.partial(Situation, 1, solver="careless")
PLAIN, PUSHED, TRACKED = unaided(), unaided(disturbance="yes"), unaided(wrapper="tracking")
PEOPLE, MOVERS = unaided(sensor="people"), unaided(sensor="movers")
CURVE, OWN = unaided(constraint="function"), unaided(constraint="own")
FLEET, DRIVE = unaided(wrapper="fleet"), unaided(robot="drive")
CAR = unaided(robot="car", limits="coupled")
LAG, LATE = Situation(9, lag="known"), Situation(9, sensor="balls", sighting="late", lag="known")
SCAN, DARK = Situation(12, sensor="scan"), Situation(12, sensor="dark")

# The function, a part of its source, and what takes that part's place. Then the tests of
# test_guard.py to run, and the situation to hunt in. It is None if the hunt draws none that gets
# to the condition.
MUTANTS = [
    (linearised.are_kept, "_GUARDED * now.stopping.stand_off", "0.0", "half", CURVE),
    (linearised.are_kept, "before if now.lenient else before + one_step", "-1.0", "worse", PLAIN),
    (linearised.are_kept, "jnp.maximum(least - rounding, 0)", "least - rounding", "across", PLAIN),
    (linearised.are_kept, "before + one_step", "before", "outrun", PUSHED),
    (linearised._tightened, "stopping.bounds is None", "True", "tightening", TRACKED),
    (walls.Walls.guard, "jnp.all(", "True | jnp.all(", "half", PLAIN),
    (speed.Speed.guard, "jnp.all(", "True | jnp.all(", "speed", PLAIN),
    (speed.Speed.guard, "not now.lenient", "False", "speed", PUSHED),
    (planes.Planes.guard, "ends & starts", "starts", "obstacle", PEOPLE),
    (planes.Planes.guard, "ends & starts", "ends", "person", PEOPLE),
    (planes.Planes.guard, "jnp.all(kept | ~moving)", "True", "moving", MOVERS),
    (swept.LocalSwept.guard, "kept & (", "(", "curve", CURVE),
    (
        swept.LocalSwept.guard,
        "now.stopping.bounds is not None",
        "False",
        "end",
        CURVE.but(disturbance="yes"),
    ),
    (swept.LocalSwept.guard, "(clear | outside)", "True", "arc", CURVE),
    (swept.LocalSwept.guard, " & all_finite(points)", "", "undefined", None),
    (base._ByMargins.guard, "are_kept(now, norm, values) & ", "", "own", OWN),
    (base._ByMargins.guard, " & clear", "", "arc", OWN),
    (neighbours.Neighbours.guard, "self.sides.guard(now).hard & ", "", "neighbour", FLEET),
    (neighbours.Neighbours.guard, " & (moved <= self.room)", "", "beyond", None),
    (sqp.guard, " & is_allowed(problem.data, now.u)", "", "limits", None),
    (sqp.step, "trim(problem.data.inputs, ", "(", "cut", PLAIN),
    (sqp.back_off, "trim(problem.data.inputs, ", "(", "cut", PLAIN),
    (guarded.status_of, "is_allowed(data, backup) & ", "", "untested", None),
    (guarded.status_of, " & is_braking(data.now, brake)", "", "untested", None),
    (guarded.status_of, "data.now.stopping.is_pushed", "False", "untested", PUSHED),
    (sqp.sqp, "(accepted & (state.solves > 0))", "(state.solves > 0)", "alone", PLAIN),
    # Wheels
    (rolling.Rolling.guard, "kept & clear", "clear", None, DRIVE),
    (rolling.Chassis.guard, "jnp.all(", "True | jnp.all(", None, CAR),
    (arcs.Arcs.reach, "._twist(v)", "._twist(v).at[2].set(0)", None, CAR),
    # Lag
    (lag.lead, "q + times * v", "q", None, LAG),
    (lag.lead, "v + times * acceleration(system, x, acting)", "v", None, LAG),
    (pending.check_path, "jnp.any(breached[:-1], axis=0)", "breached[0]", None, LATE),
    # Scans
    (beams.clear_share, "return 1 - ", "return 1 - 0 * ", None, SCAN),
    (scans.outline, "minimum(free[:-1], free[1:])", "maximum(free[:-1], free[1:])", None, SCAN),
    (scans.outline, "xp.any(lost[sectors], axis=1)", "xp.zeros(len(sectors), bool)", None, DARK),
]


@contextlib.contextmanager
def mutated(function, old, new):
    function = inspect.unwrap(function)
    source, scope, sound = textwrap.dedent(inspect.getsource(function)), {}, function.__code__
    if old not in source:
        raise ValueError(f"{function.__qualname__} no longer holds {old!r}.")
    exec(source.replace(old, new, 1), function.__globals__, scope)
    function.__code__ = scope[function.__name__].__code__
    try:
        jax.clear_caches()
        yield
    finally:
        function.__code__ = sound
        jax.clear_caches()


def fails_a_test(tests):
    arguments = ["-qx", "--tb=no", "--no-summary", "tests/filter/test_guard.py", "-k", tests]
    return pytest.main(arguments) == pytest.ExitCode.TESTS_FAILED


def hunted(situation):
    """The kinds of failure that are found."""
    result = trial(situation, 4, until=KINDS)
    if result.refusal is not None:
        raise ValueError(f"{situation!r} is refused: {result.refusal}")
    return set(result.failures)


def main():
    unmutated, by_tests, by_hunt, missed = functools.cache(hunted), 0, 0, 0
    for function, old, new, tests, situation in MUTANTS:
        with mutated(function, old, new):
            fails = tests is not None and fails_a_test(tests)
            found = set() if situation is None else hunted(situation)
        found = found and found - unmutated(situation)
        by_tests, by_hunt = by_tests + fails, by_hunt + bool(found)
        missed += not (fails or found)
        noticed = ["a test"] * fails + [f"the hunt ({kind})" for kind in sorted(found)]
        print(f"{function.__qualname__}, {old!r} to {new!r}: {', '.join(noticed) or 'MISSED'}")
    print(f"Of {len(MUTANTS)}, tests notice {by_tests}, the hunt {by_hunt}, and neither {missed}.")
    return not missed
