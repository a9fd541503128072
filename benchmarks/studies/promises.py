"""Every feature and every pair of them: where the verdict is "proved", no world may break it."""

import itertools

import jax

import cbfjax as cj
from benchmarks.worlds import FEATURES, drawn, filter_for, hostile, margins

PAIRS = [(one,) for one in FEATURES] + list(itertools.combinations(FEATURES, 2))


def trial(features, seed, runs=32, holds=300):
    """The verdict or the refusal; and if it is "proved", the margins and the calls not `ok`."""
    world = drawn(features, seed)
    try:
        subject = filter_for(world)
    except ValueError as error:
        return f"refused: {error}", {}, 0
    if (verdict := cj.certify(subject).verdict) != "proved":
        return verdict, {}, 0
    record = hostile(world, subject, seed, runs, holds)
    return verdict, margins(world, record), int((~record.ok).sum())


def main(pairs=PAIRS):
    passed = True
    for features in pairs:
        verdict, found, not_ok = trial(features, PAIRS.index(features))
        least = min(found, key=found.get, default=None)
        detail = f", least margin {found[least]:.2g} ({least}), {not_ok} not ok" if found else ""
        print(f"{' + '.join(features)}: {verdict}{detail}", flush=True)
        passed &= verdict != "refuted" and not not_ok and all(one >= 0 for one in found.values())
        jax.clear_caches()
    return passed
