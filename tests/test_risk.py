"""Rare failures against closed forms and plain runs."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import binomtest, norm

import cbfjax as cj
from benchmarks.cases import point_filter
from benchmarks.studies import risk as study
from cbfjax._cli import main
from cbfjax._risk.draws import find_draws
from cbfjax._risk.subset import SubsetSimulation
from cbfjax._risk.ways import _rooms, _walls
from cbfjax._simulate.experiment import plan
from cbfjax._simulate.loop import Setting

slow = pytest.mark.slow


@pytest.mark.parametrize(("name", "truth"), [("ten normals", 1e-9), ("ties", 1e-6)])
def test_a_closed_form_is_found_and_its_failures_replay(name, truth):
    risk = study.estimate(name, truth, 0)
    assert 0.7 < risk.probability / truth < 1.4 and risk.interval[0] < truth < risk.interval[1]
    assert risk.runs <= 400_000 and len(risk.failures) == 10
    run = risk.replay(9)
    assert not run.safe and run.min_margin == pytest.approx(risk.failures[9].margin, abs=1e-9)


def test_the_curve_is_that_of_the_normal_distribution():
    risk, deviation = study.estimate("ten normals", 1e-9, 1), np.linalg.norm(study.LEVERS)
    shown = (risk.margins > 0) & (risk.probabilities < 0.1)
    expected = norm.sf(norm.isf(1e-9) - risk.margins[shown] / deviation)
    np.testing.assert_allclose(risk.probabilities[shown], expected, rtol=0.35)
    cj.plot.risk(Figure().subplots(), risk)
    assert shown.sum() > 100 and json.dumps(risk.to_dict(), allow_nan=False)


def test_no_way_to_fail_gives_no_figure():
    """Bounded forces move it by 0.5 at most."""
    world, options = cj.Uncertainty(disturbance=1.0), study.OPTIONS | {"runs": 20_000}
    risk = cj.estimate_risk(study.wall_at(0.51), study.idle, uncertainty=world, **options)
    assert risk.probability is None and risk.interval[0] == 0 and not risk.failures
    assert risk.min_margin == pytest.approx(0.01, abs=1e-4)
    with pytest.raises(ValueError, match="0 failing runs"):
        risk.replay()
    with pytest.raises(ValueError, match="at least 10000"):
        cj.estimate_risk(study.wall_at(1), study.idle, runs=100)


@given(st.integers(0, 1000), st.floats(1, 5), st.sampled_from([1e-3, 0.5, 1.0]))
def test_ties_do_not_bias_the_estimate(seed, far, tread):
    """The score is a staircase, whose treads hold up to all but a few of a level's runs."""

    def simulate(normals, seeds):
        gaps = far - normals.sum(axis=1) / 2
        return np.where(gaps < 0, -np.inf, np.ceil(gaps / tread)), gaps, gaps

    search = SubsetSimulation(simulate, 4, 1024, np.random.default_rng(seed))
    while not search.is_done:
        search.step()
    assert 0.5 < search.estimates().mean() / norm.sf(far) < 2


@pytest.mark.parametrize("x64", [True, False])
def test_a_key_gives_back_its_normals_and_other_draws_keep_their_law(x64):
    def draws(key):
        first, second = jax.random.split(key)
        return jax.random.normal(first, (2,)), jax.random.randint(second, (), 0, 4)

    with jax.enable_x64(x64):
        table, rng = find_draws(jax.jit(jax.vmap(draws))), np.random.default_rng(0)
        normals = rng.standard_normal((4000, table.normals))
        words = table.words(normals, rng.integers(2**32, size=(4000, 2), dtype=np.uint32))
        drawn, dice = jax.jit(jax.vmap(draws))(table.key(words))
        unlisted = jax.jit(jax.vmap(jax.random.normal))(table.key(words))
    errors = np.abs(np.asarray(drawn)[:, :, None] - normals[:, None]).max(axis=0)
    assert errors.min(axis=1).max() < (1e-9 if x64 else 1e-2)
    np.testing.assert_allclose(np.bincount(dice), 1000, atol=100)
    assert abs(unlisted.std() - 1) < 0.05


@slow
def test_with_the_filter_on_it_agrees_with_plain_runs():
    filt, options = study.filtered_case(stand_off=0.1)
    risk = cj.estimate_risk(filt, study.pushing, runs=125_000, **options)
    plain = cj.evaluate(filt, study.pushing, runs=100_000, **options)
    low, high = binomtest(plain.unsafe, plain.runs).proportion_ci()
    assert low < risk.interval[1] < 2 * high and low / 2 < risk.interval[0] < high


@slow
def test_the_command_finds_a_speed_limit_that_breaks_far_from_any_wall(tmp_path, capsys):
    """At rest, the filter does nothing, and two uniform forces pass the limit in a corner."""
    (tmp_path / "case.toml").write_text(
        'version = 1\n[system]\nkind = "double_integrator"\nn = 1\n[region]\nlower = [-9]\n'
        "upper = [9]\n[limits]\nvelocity = { radius = 0.199 }\n[filter]\ngamma = 2.0\ndt = 0.1\n"
        'alpha_min = 10.0\n[policy]\nkind = "track"\nkp = 0.0\nkd = 0.0\n[uncertainty]\n'
        "disturbance = 1.0\ndisturbance_period = 0.1\n[run]\nt1 = 0.2\nstep = 0.1\nx0 = [0, 0]\n"
    )
    command = ["risk", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]
    assert main([*command, "--runs", "200000"]) == 1 and "by speed alone" in capsys.readouterr().out
    result = json.loads((tmp_path / "out/risk.json").read_text())
    assert result["speeding"] == pytest.approx(0.01**2 / 4, rel=0.5)
    assert jnp.abs(result["failing_run"]["xs"][-1][1]) > 0.199
    assert (tmp_path / "out/risk.png").exists() and main([*command, "--risk", "1e-3"]) == 0


@pytest.mark.parametrize(
    "name",
    [
        "a wall just out of reach",
        *(pytest.param(name, marks=slow) for name in ("a near obstacle", "a near speed limit")),
    ],
)
def test_the_nearest_way_to_fail_hides_no_other(name):
    risk = study.estimate_hidden(name, 1e-7, 0)
    assert 0.6 < risk.probability / 1e-7 < 1.6 and risk.interval[0] < 1e-7 < risk.interval[1]
    assert np.abs(risk.replay(0).xs[-1, 1]) > 2  # It went sideways.


@given(st.integers(0, 1000), st.sampled_from([0.0, 1e-3, 0.02]), st.integers(1, 6))
@settings(max_examples=8)
def test_ways_are_weighed_by_their_own_spread(seed, calm, count):
    """One wall is 7σ away and nearest in length, and `count` are 4.5σ away in other units."""
    sizes = np.geomspace(0.5, 50, count)

    def simulate(normals, seeds):
        rooms = np.column_stack([0.14 - calm * normals[:, 0], sizes * (4.5 - normals[:, 1:])])
        least = rooms.min(axis=1)
        return np.column_stack([np.where(least < 0, -np.inf, least), rooms]), least, least

    search = SubsetSimulation(simulate, count + 1, 2048, np.random.default_rng(seed))
    while not search.is_done:
        search.step()
    assert 0.6 < search.estimates().mean() / (count * norm.sf(4.5)) < 1.6


def test_each_wall_of_a_union_has_a_column_of_its_own():
    ell = cj.Region.box([0, 0], [9, 2]) | cj.Region.box([7, 0], [9, 9])
    along, up = (np.asarray(_walls(ell, jnp.array(q))) for q in ([1.0, 0.5], [8.2, 6.0]))
    np.testing.assert_allclose(np.sort(along[np.isfinite(along)]), [0.5, 1, 1.5, 8])
    np.testing.assert_allclose(np.sort(up[np.isfinite(up)]), [0.8, 1.2, 3, 6])
    assert np.isinf(up[along == 1.5]).all()  # The corridor's far side is no wall up there.


def test_each_robot_and_each_pair_of_a_fleet_has_its_own_room():
    fleet = cj.Fleet(point_filter(cj.Region.box([0], [10]), dt=0.1), [0.1, 0.2, 0.3])
    experiment, xs = plan(fleet, study.idle, 1.0), jnp.array([[1.0, 0], [3, 0], [7.5, 0]])
    rooms = _rooms(experiment, Setting(None, None, None, None, {}), 0.0, xs)[0]
    np.testing.assert_allclose(rooms, [1, 9, 3, 7, 7.5, 2.5, 1.7, 6.1, 4.0])
