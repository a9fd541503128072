"""Draws and metrics in scenarios and in output folders, by the commands' own code."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbfjax as cj
from cbfjax._cli.arguments import build_parser
from cbfjax._cli.report import report
from cbfjax._cli.run import run
from cbfjax._store.folder import read_progress

VERSION_4 = Path(__file__).parents[1] / "formats/version_4"
TEXT = (VERSION_4 / "scenario.toml").read_text()


@pytest.fixture
def here(tmp_path, monkeypatch):
    shutil.copytree(VERSION_4, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_progress_of_version_4_opens():
    tally = read_progress(VERSION_4, 100, per_run=False)
    assert [one.moments.count + one.counts[1] for one in tally.metrics] == [100, 100]
    assert tally.counts["requirement_violation"] == tally.metrics[1].counts[-1] > 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"normal"', '"gauss"', "Unknown draws.policy.speed.kind"),
        ('"policy.speed"', "policy.speed", "in quotes"),
        ("deviation = 0.2", "deviation = 0", "deviation must be positive"),
        ('"load"', '"lode"', "no column named 'lode'"),
        ("mass =", "weight =", "No parameter is named 'weight'"),
        ('= "energy"', '= "enrgy"', "Did you mean 'energy'"),
        ("radius = 0.1, ", "", "metrics.arrival.radius is missing"),
    ],
)
def test_mistakes_in_the_tables_are_named(here, old, new, message):
    (here / "bad.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=message):
        cj.load_scenario("bad.toml")


@pytest.mark.slow
def test_a_resumed_job_has_the_same_figures_even_from_parts_with_no_starts(here, monkeypatch):
    monkeypatch.setattr("cbfjax._cli.illustration.illustrate", lambda *_: None)

    def job(runs, out):
        words = f"run scenario.toml --runs {runs} --out {out} --per-run csv"
        assert run(build_parser().parse_args(words.split())) == 1
        return json.loads(Path(out, "result.json").read_text()), pd.read_csv(Path(out, "runs.csv"))

    job(100, "resumed")
    for part in (here / "resumed/parts").iterdir():  # as 0.3.0 wrote them
        np.savez(part, **{name: column for name, column in np.load(part).items() if name != "x0"})
    (resumed, its_runs), (whole, runs) = job(300, "resumed"), job(300, "whole")
    assert resumed == whole and whole["version"] == 4
    pd.testing.assert_frame_equal(its_runs, runs, rtol=1e-12)
    assert whole["metrics"]["energy"]["mean"] == pytest.approx(runs.energy.mean())
    assert whole["requirement_violations"] == (runs.arrival > 3.5).sum()
    pairs = set(zip(runs.mass, runs.delay.round(9), strict=True))
    assert pairs == {(0.9, 0), (1, 0.05), (1.4, 0.1)} and runs["policy.speed"].min() > 0.1


@pytest.mark.slow
def test_the_report_command_compares_and_explains(here):
    (here / "shy.toml").write_text(TEXT.replace("epsilon = 0.1", "epsilon = 0.39"))
    words = "report scenario.toml --compare shy.toml --runs 1000 --out out"
    assert report(build_parser().parse_args(words.split())) == 1
    found = json.loads((here / "out/case.json").read_text())
    assert found["entries"]["scenario"]["causes"]["ranking"][0] == "policy.speed"
    assert found["differences"]["shy"]["arrival"]["interval"][0] > 0
    assert "--compare shy.toml" in (here / "out/case.html").read_text()
