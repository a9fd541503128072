import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import cbfjax as cj
from benchmarks.cases import arm_filter, ell, hostile, paper_policy, point_filter, ring
from cbfjax._report.summary import findings

LINE = cj.Region.box([-100], [100])
# The least h, the largest ‖v‖, the mean ‖u‖ and q(10), from SciPy and DAQP.
TABLE = {
    None: (-2.173, 8.27, 12.91, (-1.7260, 1.1366)),
    10.0: (0.0100, 10.89, 15.45, (-1.5498, -0.3341)),
    1.0: (0.4613, 3.53, 10.38, (-0.7947, 0.0585)),
    0.1: (1.5287, 0.148, 0.73, (-0.0141, -0.0382)),
}


def test_the_reference_table_and_its_trend(solver):
    speeds, efforts = [], []
    for gamma, (margin, speed, effort, end) in TABLE.items():
        filt = arm_filter(gamma or 10.0, solver=solver)
        run = cj.simulate(filt, paper_policy, jnp.zeros(4), 10.0, filtered=gamma is not None)
        speeds.append(np.linalg.norm(run.xs[:, 2:], axis=1).max())
        efforts.append(np.linalg.norm(run.us, axis=1).mean())
        assert len(run.ts) == 2001 and run.safe == (gamma is not None)
        assert run.min_margin == pytest.approx(margin, abs=5e-5 if gamma else 5e-4)
        assert (speeds[-1], efforts[-1]) == pytest.approx((speed, effort), abs=5e-3)
        np.testing.assert_allclose(run.xs[-1, :2], end, atol=5e-5)
    assert (np.diff(speeds[1:]) < 0).all() and (np.diff(efforts[1:]) < 0).all()


@pytest.mark.parametrize("integrator", [None, diffrax.Tsit5()])
def test_fixed_steps_reach_the_same_place(integrator):
    run = cj.simulate(
        arm_filter(1.0), paper_policy, jnp.zeros(4), step=0.004, integrator=integrator
    )
    np.testing.assert_allclose(run.xs[-1, :2], TABLE[1.0][3], atol=2e-3)


@pytest.mark.parametrize(
    ("dt", "union", "kind"),
    [
        (0.01, "switch", "ActiveSet"),
        (0.05, "switch", "Qpax"),
        (0.05, "blend", "ActiveSet"),
        (0.2, "switch", "ActiveSet"),
        (0.2, "blend", "Qpax"),
    ],
)
def test_a_held_input_never_leaves_the_ring(dt, union, kind):
    filt = point_filter(ring(), dt=dt, union=union, solver=getattr(cj.solvers, kind)())
    keys, policy = jax.random.split(jax.random.key(0), 48), hostile(40.0, 2, 0.7 / dt)
    starts = filt.safe_set.sample(keys[0], 48)
    runs = jax.vmap(lambda x0, key: cj.simulate(filt, policy, x0, 8.0, key=key))(starts, keys)
    xs, us, s = np.array(runs.xs)[:, :-1], np.array(runs.us)[:, :-1], np.linspace(0, dt, 17)
    arcs = xs[..., :2, None] + xs[..., 2:, None] * s + us[..., None] * s**2 / 2
    np.testing.assert_allclose(arcs[..., -1], runs.xs[:, 1:, :2], atol=1e-10)
    corridor = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3)
    assert shapely.intersects_xy(corridor, arcs[:, :, 0], arcs[:, :, 1]).all()
    assert runs.safe.all() and (runs.statuses == 0).all() and runs.margins[:, -1].min() < 0.06


@pytest.mark.parametrize(
    ("options", "end"),
    [({"dt": 0.02}, 0.5), ({"union": "switch"}, 0.5), ({"union": "blend"}, 3.05)],
)
def test_the_phantom_wall_stops_only_the_blend(options, end):
    def policy(t, x):
        return 4 * (jnp.array([0.5, -1]) - x[:2]) - 3 * x[2:]

    run = cj.simulate(point_filter(ell(), **options), policy, [3.8, 0.05, 0, 0], 15.0, step=0.01)
    assert run.safe
    np.testing.assert_allclose(run.xs[-1, :2], [end, 0.05], atol=1e-3)


def test_a_breach_between_samples_is_seen():
    filt = point_filter(cj.Region.box([0], [1]), dt=1.0)
    run = cj.simulate(filt, lambda t, x: [2.0], [0.1, -1.0], 1.0, filtered=False, step=1.0)
    assert run.xs[:, 0].min() > 0 and not run.safe
    assert run.min_margin == pytest.approx(0.1 - 0.25)


@pytest.mark.parametrize(
    ("velocity", "dt"), [(cj.Box(-1, 1), 0.05), (cj.Ball(1.0), 0.05), (cj.Ball(1.0), None)]
)
def test_a_speed_reserve_absorbs_a_force_up_to_its_size(velocity, dt):
    world = cj.Uncertainty(disturbance=lambda t, x, key: 0.5)

    def is_safe(reserve):
        filt = point_filter(LINE, velocity=velocity, dt=dt, speed_reserve=reserve)
        return cj.simulate(filt, lambda t, x: [3.0], [0, 0], 3.0, uncertainty=world, step=0.01).safe

    enough = 0.5 * (1 / 2 + (dt or 0) / 2)
    assert jax.vmap(is_safe)(enough * jnp.array([0, 0.9, 1.01])).tolist() == [False, False, True]


def test_the_last_hold_is_cut_at_t1():
    run = cj.simulate(point_filter(LINE, dt=0.3), lambda t, x: [2.0], [0, 0], 1.0)
    np.testing.assert_allclose(run.ts, [0, 0.3, 0.6, 0.9, 1.0])
    np.testing.assert_allclose(run.xs[-1], [1, 2])


def test_plant_disturbance_and_delay_in_closed_form():
    world = cj.Uncertainty(
        plant=cj.systems.DoubleIntegrator(1, mass=2.0), disturbance=lambda t, x, key: 0.5, delay=0.2
    )
    filt = point_filter(LINE, dt=0.1)
    run = cj.simulate(
        filt, lambda t, x: [jnp.where(t < 0.25, 0, 4.0)], [0, 0], 1.0, uncertainty=world
    )
    np.testing.assert_allclose(run.xs[-1], [0.25 / 2 + 2 * 0.5**2 / 2, 0.25 + 2 * 0.5])


def test_noise_reaches_the_policy_and_a_random_policy_gets_fresh_keys():
    def policy(t, x, key):
        return jnp.stack([x[0], jax.random.normal(key)])

    filt = point_filter(cj.Region.box([-99, -99], [99, 99]), dt=0.001)
    world = cj.Uncertainty(noise=[0.3, 0, 0, 0])
    run = cj.simulate(filt, policy, jnp.zeros(4), 2.0, uncertainty=world)
    draws = np.array([run.u_noms[:, 0] - run.xs[:, 0], run.u_noms[:, 1]])
    np.testing.assert_allclose(np.cov(draws), [[0.09, 0], [0, 1]], rtol=0.1, atol=0.02)


@pytest.mark.parametrize("source", ["disturbance", "policy"])
def test_adaptive_steps_see_every_pulse_of_a_sample_or_more(source):
    def end(begin, length):
        def pulse(t, x):
            return jnp.where((t > begin) & (t < begin + length), 20.0, 0.0)[None]

        policy, world = pulse, None
        if source == "disturbance":
            policy = lambda t, x: [0.0]  # noqa: E731
            world = cj.Uncertainty(disturbance=lambda t, x, key: pulse(t, x))
        filt = point_filter(cj.Region.box([-0.1], [0.1]))
        run = cj.simulate(filt, policy, [0, 0], 10.0, uncertainty=world, filtered=False)
        return run.xs[-1], run.safe

    begins, lengths = np.linspace(2.0, 7.1234, 8), np.geomspace(0.5, 0.0051, 8)
    ends, safe = jax.vmap(end)(begins, lengths)
    coasted = 20 * lengths * np.array([10 - begins - lengths / 2, np.ones(8)])
    np.testing.assert_allclose(ends, coasted.T, rtol=1e-3)
    assert not safe.any()


def test_adaptive_steps_land_on_each_draw_of_the_disturbance():
    # Fixed steps of one draw each are exact, and these draws are shorter than a sample.
    world = cj.Uncertainty(disturbance=5.0, disturbance_period=0.001)
    adaptive, exact = (
        cj.simulate(
            point_filter(LINE), lambda t, x: [0.0], [0, 0], 1.0, uncertainty=world, **options
        ).xs
        for options in ({"filtered": False}, {"filtered": False, "step": 0.001})
    )
    assert np.abs(exact[:, 1]).max() > 0.01
    np.testing.assert_allclose(adaptive, exact[::5], atol=1e-11)


@pytest.mark.parametrize(
    ("dt", "integrator"),
    [
        (0.1, diffrax.Kvaerno3()),
        pytest.param(0.1, diffrax.HalfSolver(diffrax.ImplicitEuler()), marks=pytest.mark.slow),
        pytest.param(None, diffrax.Kvaerno3(), marks=pytest.mark.slow),
    ],
)
def test_implicit_integrators_need_no_tolerances(dt, integrator):
    filt = point_filter(LINE, dt=dt)
    run = cj.simulate(filt, lambda t, x: [2.0], [0, 0], 1.0, integrator=integrator)
    assert run.safe
    np.testing.assert_allclose(run.xs[-1], [1, 2], atol=1e-2)


@pytest.mark.slow
def test_the_arm_strays_only_by_coarse_steps_and_the_report_says_so():
    arm = cj.load_scenario("arm")
    own, coarse = (
        cj.evaluate(arm.filter, arm.policy, runs=128, t1=0.4, step=step)
        for step in (arm.options["step"], 0.01)
    )
    assert own.excursions == own.unsafe == coarse.unsafe == 0 < coarse.excursions
    assert "none broke a limit" in dict(findings(coarse, None))["excursions"]
    assert "steps of 0.01 s" in dict(findings(coarse, None))["excursions"]


def test_an_integrator_that_gives_up_is_not_safe():
    filt = point_filter(LINE)
    run = cj.simulate(filt, lambda t, x: 1 + x[1:] ** 2, [0, 0], 2.0, filtered=False)
    assert not run.safe and np.isnan(run.min_margin) and np.isnan(run.xs[-1]).all()


@pytest.mark.parametrize(
    ("dt", "options", "message"),
    [
        (0.1, {"policy": lambda t, x: x}, r"policy's output must have shape \(1,\)"),
        (0.1, {"policy": lambda x: x}, r"must take \(t, x\)"),
        (0.1, {"integrator": "rk4"}, "like diffrax.Tsit5"),
        (None, {"uncertainty": cj.Uncertainty(disturbance=1, disturbance_period=1e-7)}, "draws"),
        (0.1, {"t1": -1.0}, "t1 must be positive"),
        (0.1, {"t1": 1e12}, "steps at most"),
        (0.1, {"uncertainty": cj.Uncertainty(delay=0.15)}, "whole multiple"),
        (0.1, {"uncertainty": cj.Uncertainty(spread={"masses": 0.1})}, r"are \['mass'\]"),
        (0.1, {"uncertainty": cj.Uncertainty(plant=cj.systems.TwoLinkArm())}, "n = 1"),
        (None, {"uncertainty": cj.Uncertainty(noise=0.1)}, "give the filter a dt"),
        (None, {"policy": lambda t, x, key: x[:1]}, "give the filter a dt"),
    ],
)
def test_bad_arguments_are_named(dt, options, message):
    arguments = {"policy": lambda t, x: x[:1], "x0": [0, 0]} | options
    with pytest.raises(ValueError, match=message):
        cj.simulate(point_filter(LINE, dt=dt), **arguments)
