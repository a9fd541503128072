"""What `tune` does to a robot's freedom: on the bundled scenarios, and within a risk."""

import contextlib
import io
import json
import tempfile
import time

import jax

import cbfjax as cj
from cbfjax._bundled import bundled
from cbfjax._cli import main as command

RISK, MOST_SECONDS = 1e-3, 180


def on_scenario(name):
    printed, start = io.StringIO(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(printed):
        command(["tune", name, "--json", "--out", folder])
    seconds, result = time.perf_counter() - start, json.loads(printed.getvalue())
    old, new = (result[when]["time_to_cross"] for when in ("before", "after"))
    crossing = "no crossing" if old is None else f"a crossing takes {old:.3g} s, then {new:.3g} s"
    print(f"{name}: {crossing}; {seconds:.0f} s to tune. {' '.join(result['notes'])}", flush=True)
    return seconds <= MOST_SECONDS and (old is None or new <= 1.01 * old)


def within_a_risk():
    """The `wind` scenario's filter is designed for the worst of its gusts, noise and load."""
    wind = cj.load_scenario("wind")
    options = wind.options | {"t1": 10.0, "step": wind.filter.dt}
    tuned = cj.tune(wind.filter, wind.policy, risk=RISK, **options)
    check = cj.evaluate(tuned.filter, wind.policy, key=jax.random.key(7), runs=20_000, **options)
    gain = 1 - tuned.after.time_to_cross / tuned.before.time_to_cross
    print(f"wind, tuned to a risk of {RISK:g}:\n{tuned}")
    print(
        f"{gain:.0%} less time to cross; {check.unsafe} of {check.runs:,} other runs are unsafe, "
        f"so the risk is at most {check.upper_bound:.2g}"
    )
    return gain >= 0.15 and check.upper_bound <= RISK


def main():
    names = [name for name in bundled() if name not in ("fleet", "balance", "aircraft")]
    return all([within_a_risk(), *map(on_scenario, names)])
