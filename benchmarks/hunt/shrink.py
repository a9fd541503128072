"""From a failure to a short script."""

import numpy as np

from .search import trial
from .situation import AXES
from .subject import source
from .world import World


def shrunk(situation, failure, has_time=lambda: True):
    """Drop each feature without which the same kind of failure is still found."""
    if failure.kind not in ("disagreement", "refuted"):
        situation = situation.but(check="none")
    for axis in reversed(situation.choices):
        plainer = situation.but(**{axis: AXES[axis][0]})
        if plainer.is_meaningful and has_time():
            again = trial(plainer, 3, failure.genes, until=[failure.kind])
            if failure.kind in again.failures:
                situation, failure = plainer, again.failures[failure.kind]
    return situation, failure


def script(situation, failure):
    """It makes the failing call with cbfjax alone. Its heading replays the whole episode."""
    world, first = (
        World(situation),
        "" if failure.genes is None else f", 1, {failure.genes.tolist()}",
    )
    lines = [f'"""{failure.kind}, at hold {failure.hold}: {failure.text}.', ""]
    lines += ["from benchmarks.hunt.search import Situation, trial"]
    lines += [f"print(trial({situation!r}{first}))", '"""', "", source(world), ""]
    if failure.call is None:
        return "\n".join([*lines, "print(cj.certify(filt))\n"])

    def literal(array):
        values = str(array.tolist()).replace("inf", "np.inf").replace("nan", "np.nan")
        return f"jnp.array({values}, np.{np.dtype(world.dtype).name})"

    x, wanted, seen, more = failure.call
    lines += [f"x = {literal(x)}", f"wanted = {literal(wanted)}"]
    lines += ["seen = [", *(f"    {literal(one)}," for one in seen), "]"] if seen else ["seen = []"]
    options = "".join(f", {name}={literal(value)}" for name, value in more.items())
    return "\n".join([*lines, f"print(call(x, wanted, seen{options}))\n"])
