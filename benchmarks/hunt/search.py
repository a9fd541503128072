"""One situation's trial. Compiling costs most, so each filter gets many episodes."""

import dataclasses
import time

import jax
import numpy as np

from .episodes import GENES, Episodes
from .judge import Failure, Judge
from .loop import holds
from .routes import Refused, subject_for
from .situation import SCANS, Situation
from .world import World

_PARENTS = 2  # for each score
_LIMITS = "input", "speed"  # Every driver reaches these, so they do not guide the search.


@dataclasses.dataclass
class Trial:
    situation: Situation
    refusal: str | None = None
    verdict: str | None = None
    failures: dict = dataclasses.field(default_factory=dict)
    least: dict = dataclasses.field(default_factory=dict)
    calls: int = 0
    ok: int = 0
    seconds: float = 0.0

    def __str__(self):
        head = f"{self.situation!r} [{self.seconds:.0f} s]"
        if self.refusal is not None:
            return f"{head}\n  refused: {self.refusal}"
        gaps = ", ".join(f"{name} {gap:.2g}" for name, gap in self.least.items() if name != "input")
        lines = [
            head,
            f"  {self.verdict or 'ran'}: {self.ok} of {self.calls} calls ok; least: {gaps}",
        ]
        return "\n".join(
            lines + [f"  FAILS, {one.kind}: {one.text}" for one in self.failures.values()]
        )


def trial(situation, generations=8, first=None, until=()):
    """The search begins with the genes `first`, and ends early on a kind of failure in `until`."""
    result, began = Trial(situation), time.monotonic()
    try:
        with subject_for(world := World(situation)) as subject:
            calls = _search(result, world, subject, generations, first, set(until))
            _check(result, world, subject, calls)
    except Refused as refusal:
        result.refusal = str(refusal)
    result.seconds = time.monotonic() - began
    return result


def _search(result, world, subject, generations, first, until):
    """Each generation varies the episodes that came nearest to breaking each promise."""
    rng, situation, calls = np.random.default_rng(world.situation.seed), world.situation, []
    count = 32 if (situation.sensor in SCANS and situation.has("body")) or world.robots > 1 else 64
    parents = np.zeros((0, GENES)) if first is None else np.array([first])
    for _ in range(generations):
        episodes = Episodes(world, _bred(world, parents, count, rng))
        judge = Judge(episodes)
        for hold in holds(episodes, subject):
            if judge.alive.any():
                calls.append(hold.call.rows(rng.choice(np.flatnonzero(judge.alive), 1)))
            judge.watch(hold)
        result.failures = judge.failures | result.failures
        result.calls, result.ok = result.calls + int(judge.calls), result.ok + int(judge.ok)
        for name, gaps in judge.least.items():
            result.least[name] = min(result.least.get(name, np.inf), float(gaps.min()))
        if until & set(result.failures):
            break
        scores = [*judge.least.items(), *judge.foretold.items()]
        best = [np.argsort(gaps)[:_PARENTS] for name, gaps in scores if name not in _LIMITS]
        parents = episodes.genes[np.unique(best)]
    if not result.ok and not result.failures:
        result.failures["crawl"] = Failure("crawl", "no call was ok, from any start")
    calls = jax.tree.map(lambda *parts: np.concatenate(parts), *calls)
    return calls.rows(rng.integers(len(calls.x), size=(4, count)))


def _bred(world, parents, count, rng):
    """The parents, then their children, and new episodes for the last third."""

    def clear(genes):
        return genes[Episodes(world, genes := genes.round(4)).are_clear]

    found = [clear(parents)] if len(parents) else []
    if len(parents):
        genes = parents[rng.integers(len(parents), size=2 * count)]
        steps = 10 ** rng.uniform(-2.5, -0.5, (len(genes), 1)) * rng.normal(size=genes.shape)
        genes = np.clip(genes + steps * (rng.random(genes.shape) < 0.5), 0, 1).round(4)
        found.append(clear(genes)[: count // 2])
    while sum(map(len, found)) < count:
        found.append(clear(rng.random((4 * count, GENES)).round(4)))
    return np.concatenate(found)[:count]


def _check(result, world, subject, batches):
    check = world.situation.check
    if check == "certify":
        result.verdict = subject.verdict()
        # The brake does not undo a push, so a solver that heeds no row deserves to be refuted.
        deserved = world.situation.has("solver") and world.is_uncertain
        if result.verdict == "refuted" and not deserved:
            result.failures["refuted"] = Failure("refuted", "certify refutes what design made")
    elif check != "none":
        _compare(result, world, subject, batches)


def _compare(result, world, subject, batches):
    """Where the guard is at a tie, rounding decides. So the state is moved by a rounding too."""
    dtype = world.dtype
    if world.situation.check == "c" and world.situation.precision == "mixed":
        dtype = np.float64  # A compiled step has JAX's default precision, whatever it is given.
        batches = jax.tree.map(lambda one: one.astype(dtype), batches)
    rng, eps, answers, spreads = np.random.default_rng(0), np.finfo(dtype).eps, [], []

    def answer(out):
        status = np.asarray(out.status)[..., None]
        return np.concatenate([out.u / world.per_input / world.push, status], -1)

    for calls in map(batches.rows, range(len(batches.x))):
        answers.append(answer(subject(calls)))
        size = np.abs(calls.x) + np.resize(world.per_state, calls.x.shape[-1])
        near = [calls.x + 8 * eps * size * rng.uniform(-1, 1, size.shape) for _ in range(16)]
        moved = [answer(subject(calls._replace(x=x.astype(dtype)))) for x in near]
        spreads.append(np.abs(moved - answers[-1]).max(0))
    calls = jax.tree.map(lambda one: one.reshape(-1, *one.shape[2:]), batches)
    if (other := subject.by(world.situation.check, calls)) is None:
        result.situation = result.situation.but(check="none")
        return
    apart = np.abs(answer(other) - np.concatenate(answers))
    wrong = ~(apart <= 10 * eps**0.5 + 4 * np.concatenate(spreads))
    if wrong.any():
        at = tuple(np.argwhere(wrong)[0])
        text = f"the route {world.situation.check!r} is {apart[at]:.2g} off, in "
        text += "the status" if at[-1] == world.axes else f"u[{at[-1]}]"
        result.failures["disagreement"] = Failure("disagreement", text, call=calls.rows(at[0]))
