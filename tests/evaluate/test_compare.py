"""Paired comparisons, and the page that reports them."""

from html.parser import HTMLParser

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cbfjax as cj
from benchmarks.cases import point_filter
from benchmarks.studies.safety_case import paired

LEFT = point_filter(cj.Region.box([-2], [1]), dt=0.1, gamma=2.0, epsilon=0.02)
RIGHT = point_filter(cj.Region.box([-1], [2]), dt=0.1, gamma=2.0, epsilon=0.5)
NEW = "<script>alert(1)</script>"


def push(t, x):
    return jnp.full(1, 3.0)


@pytest.fixture(scope="module")
def both():
    return cj.compare(
        {"old": (LEFT, push), NEW: (RIGHT, push)},
        runs=600,
        t1=3.0,
        step=0.1,
        uncertainty=cj.Uncertainty(disturbance=1.2),
        metrics={"<i>energy": cj.metrics.energy},
        per_run=True,
    )


def test_the_entries_share_draws_and_starts_that_are_safe_for_both(both):
    old, new = (result.table() for result in both.results.values())
    assert all(np.array_equal(old[k], new[k]) for k in ("x0[0]", "x0[1]", "disturbance[0]"))
    assert not old["start_failure"].any() and not new["start_failure"].any()
    # The states that both allow are uniform over a parallelogram, whose sides are these.
    assert stats.kstest(old["x0[0]"], stats.uniform(-1, 2).cdf).pvalue > 0.001
    ahead = old["x0[0]"] + old["x0[1]"] / 2
    assert stats.kstest(ahead, stats.uniform(-0.75, 1.74).cdf).pvalue > 0.001


def test_differences_agree_with_scipy(both):
    old, new = (result.table() for result in both.results.values())
    found, name = both.differences[NEW], "<i>energy"
    assert found[name].mean == pytest.approx(np.mean(new[name] - old[name]))
    interval = stats.ttest_rel(new[name], old[name]).confidence_interval()
    assert found[name].interval == pytest.approx(interval)
    worse, better = np.sum(new["unsafe"] & ~old["unsafe"]), np.sum(old["unsafe"] & ~new["unsafe"])
    assert (found["unsafe"].higher, found["unsafe"].lower) == (worse, better) and better > 50
    exact = stats.binomtest(worse, worse + better).pvalue
    assert found["unsafe"].p_value == pytest.approx(exact, rel=1e-6, abs=0)
    assert "is safer than old" in str(both) and "<script" not in both._repr_html_()


@pytest.mark.slow
def test_paired_intervals_cover_a_closed_form():
    assert np.all(np.sum([paired(seed) for seed in range(10)], axis=0) >= 8)


def test_entries_that_never_differ_are_not_called_equal():
    options = {"runs": 600, "t1": 3.0, "step": 0.1, "uncertainty": cj.Uncertainty(disturbance=1.2)}
    options |= {"metrics": {"<i>energy": cj.metrics.energy}}
    same = cj.compare({"a": (LEFT, push), "b": (LEFT, push)}, **options).differences["b"]["unsafe"]
    assert (same.mean, same.p_value) == (0, 1) and same.interval[
        0
    ] < -0.004 < 0.004 < same.interval[1]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"a": (LEFT, push)}, "two or more"),
        ({"a": (LEFT, push), "b": LEFT}, "'b' must be"),
        ({"a": (LEFT, push), "b": (LEFT, 3)}, "'b': policy must be a function"),
        (
            {"a": (LEFT, push), "b": (point_filter(cj.Region.box([0, 0], [1, 1])), push)},
            "same kind",
        ),
    ],
)
def test_bad_entries_are_refused(entries, message):
    with pytest.raises(ValueError, match=message):
        cj.compare(entries)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_report_has_the_whole_case_and_names_stay_text(both, tmp_path):
    page = Page(cj.report(both, tmp_path / "case.html", title="<b>mine"))
    assert not page.tags & {"script", "i", "b"} and NEW in page.text and "<b>mine" in page.text
    assert all(source.startswith("data:image/png") for source in page.sources)
    unsafe = both.results["old"].unsafe
    for words in (
        f"old: Unsafe in {unsafe} of 600 runs",
        "is safer than old",
        "uniform within ±1.2",
        "The likeliest cause is disturbance[0]",
        "No search for rare failures",
        "Safety rests on these claims",
        f"cbfjax {cj.__version__}",
    ):
        assert words in page.text
    with pytest.raises(ValueError, match="risk must map some of"):
        cj.report(both, tmp_path / "case.html", risk=0.1)
