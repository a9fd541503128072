import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import cbfjax as cj
from benchmarks.studies.safety_case import planted


def table_of(rule, runs=3000, stray=0.0):
    rng = np.random.default_rng(5)
    table = {
        "x0[0]": rng.normal(size=runs),
        "mass": rng.uniform(0.8, 1.3, runs),
        "delay": rng.integers(0, 6, runs) / 100,
        "easting": 5e5 + rng.normal(size=runs),
        "fixed": np.ones(runs),
    }
    return {"unsafe": rule(table) | (rng.random(runs) < stray), **table}


def test_the_rule_has_the_planted_thresholds():
    table = table_of(lambda runs: (runs["mass"] > 1.18) & (runs["delay"] > 0.03), stray=0.005)
    why = cj.explain(pd.DataFrame(table))
    assert set(why.ranking) == {"mass", "delay"} and sum(why.importance.values()) == pytest.approx(
        1
    )
    found = {name: (side, value) for name, side, value in why.rule.conditions}
    assert found == {"mass": ("above", pytest.approx(1.18, abs=0.003)), "delay": ("above", 0.035)}
    assert why.rule.precision > 0.95 and 0.85 < why.rule.coverage < 1
    assert why.rule.runs < 0.35 * table["unsafe"].sum()  # a quarter of the runs is held out
    cj.plot.causes(ax := Figure().subplots(), why)
    assert ax.get_xlabel() == why.ranking[0] and len(ax.lines) == 2


def test_a_threshold_far_from_the_origin_keeps_its_digits():
    table = table_of(lambda runs: runs["easting"] < 5e5 - 1.5)
    why = cj.explain(table, table.pop("unsafe"), inputs=["mass", "easting"])
    assert why.ranking == ["easting"] and "easting below 499998.5" in str(why)


def test_an_interaction_with_no_effect_on_average_is_found_in_real_runs():
    why, causes = planted("opposite corners", 50)
    assert set(why.ranking) == causes


@pytest.mark.parametrize(
    ("stray", "note"), [(0.05, "No cause"), (0.004, "too few failures"), (1, "too few runs that")]
)
def test_it_says_when_it_has_nothing_to_say(stray, note):
    why = cj.explain(table_of(lambda runs: runs["mass"] > 9, stray=stray))
    assert (why.ranking, why.rule) == ([], None) and note in str(why)


@pytest.mark.parametrize(
    ("change", "failed", "message"),
    [
        ({}, "mass", "0 or 1 for each"),
        ({}, "unsaef", "no column 'unsaef'"),
        ({"mass": np.full(3000, np.nan)}, "unsafe", "'mass' must be a column of finite"),
        ({"mass": np.ones(3)}, "unsafe", "same length"),
    ],
)
def test_a_bad_table_is_refused(change, failed, message):
    with pytest.raises(ValueError, match=message):
        cj.explain(table_of(lambda runs: runs["mass"] > 1) | change, failed)
