"""Drawn parameters reach the run, and the table says which they were."""

import csv
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbfjax as cj
from benchmarks.cases import point_filter
from cbfjax._simulate.distributions import as_distribution

LINE = cj.Region.box([-50], [50])
FREE = {"x0": [0.0, 0.0], "t1": 1.0, "step": 0.1, "filtered": False}


def end(run):
    return run.xs[-1, 0]


def push(t, x, force=2.0):
    return jnp.full(1, force)


class Cart(eqx.Module):
    mass: float = 1.0
    slope: float = 0.0

    def drift(self, x):
        return jnp.full(1, -self.slope / self.mass)

    def gain(self, x):
        return jnp.eye(1) / self.mass


def drift(x, slope=0.0, mass=1.0):
    return jnp.full(1, -slope / mass)


def gain(x, mass):
    return jnp.eye(1) / mass


def filter_of(f2, g2):
    return cj.SafetyFilter(cj.systems.from_functions(f2, g2, 1, 1), cj.SafeSet(LINE), dt=0.1)


CART = filter_of(Cart().drift, Cart().gain)


@pytest.mark.parametrize("filt", [CART, filter_of(drift, functools.partial(gain, mass=1))])
def test_the_table_predicts_each_run_of_a_users_system(filt):
    world = cj.Uncertainty(spread={"mass": 0.3}, disturbance=0.5)
    measured = pd.DataFrame({"slope": [0.1, 0.2, 0.3], "force": [1.0, 2.0, 3.0]})
    options = FREE | {"x0": None, "uncertainty": world, "draws": measured, "runs": 60}
    result = cj.evaluate(filt, push, metrics={"end": end}, per_run=True, **options)
    runs = pd.DataFrame(result.table())
    acceleration = (runs.force + runs["disturbance[0]"] - runs.slope) / runs.mass
    np.testing.assert_allclose(runs.end, runs["x0[0]"] + runs["x0[1]"] + acceleration / 2)
    np.testing.assert_allclose(runs.force, 10 * runs.slope)
    assert runs.force.nunique() == 3 and 0.7 <= runs.mass.min() < 0.8 < 1.2 < runs.mass.max()
    assert result.replay(7).xs[0].tolist() == runs.loc[7, ["x0[0]", "x0[1]"]].tolist()


def test_a_drawn_delay_and_lag_act_as_stated_ones():
    def step(t, x):
        return jnp.where(t > 0.05, 2.0, 0.0)[None]

    filt = point_filter(LINE, dt=0.1)
    draws = {"delay": stats.uniform(0, 0.4), "lag": [0.1, 0.3]}
    options = FREE | {"step": 0.01, "runs": 80, "draws": draws, "metrics": {"end": end}}
    table = cj.evaluate(filt, step, per_run=True, **options).table()
    assert set(np.round(table["delay"], 9)) == {0, 0.1, 0.2, 0.3, 0.4}
    span, lag = 0.9 - table["delay"], table["lag"]
    moved = span**2 - 2 * lag * span + 2 * lag**2 * (1 - np.exp(-span / lag))
    np.testing.assert_allclose(table["end"], moved, atol=1e-4)


def test_a_sweep_reaches_any_name_and_a_gradient_reaches_its_value():
    results = cj.sweep(CART, push, "policy.force", [1.0, 3.0], runs=2, metrics={"e": end}, **FREE)
    assert [one.metrics["e"].mean for one in results] == pytest.approx([0.5, 1.5])
    slope = jax.grad(lambda mass: end(cj.simulate(CART, push, draws={"mass": mass}, **FREE)))(2.0)
    assert slope == pytest.approx(-0.25)


@pytest.mark.slow
def test_a_fleet_has_a_column_for_each_robots_own_draws():
    def plant(key):
        return cj.systems.DoubleIntegrator(1, mass=1 + jax.random.uniform(key))

    safe_set = cj.SafeSet(LINE, braking=cj.Ball(1.0))
    fleet = cj.Fleet(cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.1), 0.1)
    options = FREE | {"x0": [[0.0, 0.0], [9.0, 0.0]], "uncertainty": cj.Uncertainty(plant=plant)}
    metrics = {"end": lambda run: run.xs[-1, 1, 0] + 0 * run.min_clearance}
    result = cj.evaluate(
        fleet, lambda t, xs: jnp.ones((2, 1)), runs=4, metrics=metrics, per_run=True, **options
    )
    table = result.table()
    np.testing.assert_allclose(table["end"], table["x0[1][0]"] + 0.5 / table["mass[1]"])
    assert len(set(table["mass[0]"]) | set(table["mass[1]"])) == 8


@pytest.mark.parametrize(
    "source",
    [
        stats.norm(3, 2),
        stats.weibull_min(2, scale=6),
        stats.triang(0.2, 1, 2),
        stats.Uniform(a=1e-6, b=2e-6),
        stats.poisson(3),
        stats.rv_discrete(values=([1.5, 4.0], [0.9, 0.1])),
    ],
)
def test_draws_have_scipys_distribution(source):
    keys, own = jax.random.split(jax.random.key(1), 20_000), as_distribution("p", source, ())
    values = np.sort(jax.jit(jax.vmap(lambda key: own.draw(key, float)))(keys))
    below = np.searchsorted(values, values, side="right") / len(values)
    assert np.abs(below - source.cdf(values)).max() < 0.012


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"mas": 1.0}, "No parameter is named 'mas'.*system.mass"),
        ({"masses[2]": 1.0}, r"there is no masses\[2\]"),
        ({"masses": [1.0, 2.0, 3.0]}, r"has shape \(2,\)"),
        ({"masses": 1.0, "system.masses[0]": 2.0}, "are one parameter"),
        ({"masses[0]": [1.0, np.nan]}, "must be finite"),
        ({"masses": stats.norm}, "needs its numbers"),
        ({"masses": stats.norm(1, -1)}, "no finite quantiles"),
        ({"noise": stats.norm(0, 1)}, "cannot be negative"),
        ({"delay": stats.cauchy(0, 1)}, "cannot be negative"),
        ({"delay": stats.pareto(1)}, "an upper end"),
        ({"delay": jax.random.uniform}, "known longest value"),
        (["masses"], "must map names"),
    ],
)
def test_bad_draws_are_refused(draws, message):
    safe_set = cj.SafeSet(cj.Region.box([-1, -1], [1, 1]))
    filt = cj.SafetyFilter(cj.systems.TwoLinkArm(), safe_set, dt=0.01)
    with pytest.raises(ValueError, match=message):
        cj.evaluate(filt, lambda t, x: x[:2], draws=draws)


def test_a_name_that_fits_two_different_values_is_refused():
    filt = filter_of(Cart(mass=2.0).drift, Cart(mass=3.0).gain)
    with pytest.raises(ValueError, match=r"any of \['f2.mass', 'g2.mass'\]"):
        cj.evaluate(filt, push, draws={"mass": 1.0})


def test_run_files_hold_the_table_and_names_stay_text(tmp_path):
    metrics = {"=1+1": end, "file": end, 'a,"b"': cj.metrics.Requirement(end)}
    options = FREE | {"draws": {"mass": [1.0, 2.0]}, "runs": 9, "metrics": metrics}
    result = cj.evaluate(CART, push, per_run=True, **options)
    for name in "runs.csv", "runs.npz":
        cj.save_runs(result, tmp_path / name)
    table, read = result.table(), pd.read_csv(tmp_path / "runs.csv")
    assert list(read) == [name.replace("=", "'=") for name in table] + ["version"]
    assert read["mass"].tolist() == table["mass"].tolist() and set(read.version) == {4}
    assert not any(cell[0] == "=" for cell in next(csv.reader((tmp_path / "runs.csv").open())))
    with np.load(tmp_path / "runs.npz") as archive:
        assert all(np.array_equal(archive[name], column) for name, column in table.items())
