"""A run uses what a user's functions read at that moment, and new arrays compile nothing."""

import contextlib
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cbfjax as cj

LINE, DT = cj.systems.DoubleIntegrator(1), 0.25
SAFE_SET = cj.SafeSet(cj.Region.box([-1], [1]), 2.0, 0.1)
RAIL = cj.SafetyFilter(LINE, SAFE_SET, dt=DT)
BARE = dict(x0=[0.0, 0.0], t1=1.0, step=DT, filtered=False)
GAIN = 1.0


@contextlib.contextmanager
def compilations():
    events = []

    def note(event, _seconds, **_):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def idle(t, x):
    return jnp.zeros(1)


def exact_step(x, u, dt):
    x = jnp.stack([x[0] + dt * x[1] + dt**2 / 2 * u[0], x[1] + dt * u[0]])
    return x, x


def pushed_by(held):
    """For each kind of function, the options of a run that accelerates at `held.push`."""

    def drift(x):
        return held.push + 0 * x[1:]

    def gain(x):
        return jnp.eye(1)

    def drawn(key):
        unit = jnp.ceil(jax.random.uniform(key, minval=0.1))
        return cj.systems.from_functions(lambda x: unit * held.push, gain, 1, 1)

    def counting(t, x, count, key):
        return held.push + 0 * count, count + 0.5

    return {
        "policy": dict(policy=lambda t, x: held.push),
        "random policy": dict(policy=lambda t, x, key: held.push + 0 * jax.random.normal(key)),
        "stateful policy": dict(policy=cj.StatefulPolicy(counting, lambda key, x0: 0)),
        "disturbance": dict(uncertainty=cj.Uncertainty(disturbance=lambda t, x, key: held.push)),
        "drawn plant": dict(uncertainty=cj.Uncertainty(plant=drawn)),
        "stateful plant": dict(
            plant=cj.StatefulPlant(lambda x, u, dt: exact_step(x, held.push, dt), lambda _, x: x)
        ),
        "dynamics": dict(
            filt=cj.SafetyFilter(cj.systems.from_functions(drift, gain, 1, 1), SAFE_SET, dt=DT)
        ),
    }


@pytest.mark.parametrize("kind", pushed_by(types.SimpleNamespace(push=np.zeros(1))))
def test_each_kind_of_function_follows_its_array_without_compiling(kind):
    held = types.SimpleNamespace(push=jnp.array([0.5]))
    options = dict(filt=RAIL, policy=idle) | BARE | pushed_by(held)[kind]
    assert np.asarray(cj.simulate(**options).xs)[-1, 0] == pytest.approx(0.25)
    held.push = jnp.array([-1.5])
    with compilations() as events:
        run = cj.simulate(**options)
    assert np.asarray(run.xs)[-1, 0] == pytest.approx(-0.75) and not events


def test_an_evaluation_follows_numpy_numbers_and_globals_and_keeps_its_own(monkeypatch):
    weights, held = np.array([0.2]), {"offset": 0.0}
    halved = jax.jit(lambda u: jax.lax.fori_loop(0, 1, lambda _, u: u / 2, u))

    def policy(t, x):
        return (
            jax.lax.cond(t >= 0, lambda: halved(2 * GAIN * weights), lambda: x[1:]) + held["offset"]
        )

    def evaluated():
        return cj.evaluate(RAIL, policy, runs=2, chunk=2, **BARE)

    first = evaluated()
    weights[0] = 0.6
    with compilations() as events:
        results = [first, evaluated()]
    held["offset"] = 1e-9  # which printing the program would not show
    results.append(evaluated())
    monkeypatch.setitem(globals(), "GAIN", 5.0)
    results.append(evaluated())
    pushes = np.array([0.2, 0.6, 0.6 + 1e-9, 3 + 1e-9])
    np.testing.assert_allclose([one.min_margin for one in results], 1 - pushes / 2, rtol=1e-12)
    assert not events and [one.unsafe for one in results] == [0, 0, 0, 2]
    assert first.replay(0).min_margin == first.min_margin


def test_a_gradient_reaches_a_captured_value():
    def end(push):
        return cj.simulate(RAIL, lambda t, x: push[None], **BARE).xs[-1, 0]

    assert jax.grad(end)(0.3) == pytest.approx(0.5)


def test_a_system_built_again_has_the_new_values():
    held = {}
    functions = lambda x: -held["drag"] * x[1:], lambda x: jnp.eye(1)
    for held["drag"] in (0.5, 2.0, np.array([3.0]), np.array([4.0])):
        system = cj.systems.from_functions(*functions, 1, 1)
        assert system.acceleration([0.0, 1.0], [0.0]) == -held["drag"]


def test_obstacles_and_constraints_are_those_of_the_run():
    held = {"post": np.array([[0.5]]), "wall": jnp.array(2.0)}
    wall = cj.constraints.Function(lambda q: held["wall"] - q[0], 0.0)
    constraints = [cj.constraints.Avoid(cj.Body.ball(0.1)), wall]
    filt = cj.SafetyFilter(LINE, cj.SafeSet(SAFE_SET.region, 2.0, constraints=constraints), dt=DT)

    def obstacles(t):
        return cj.Obstacles(held["post"], 0.1)

    runs = []
    for change in {}, {"post": np.array([[0.9]])}, {"wall": jnp.array(0.4)}:
        held |= change
        runs.append(cj.simulate(filt, idle, obstacles=obstacles, **BARE))
    np.testing.assert_allclose([run.min_clearance for run in runs], [0.3, 0.7, 0.4])
    assert runs[0].obstacles(0.0).centres == 0.5


@pytest.mark.slow
def test_a_risk_follows_the_spread_and_will_not_replay_another():
    held = {"scale": 1.0}
    wind = cj.Uncertainty(
        disturbance=lambda t, x, key: held["sigma"] * jax.random.normal(key, (1,)) * held["scale"]
    )
    for sigmas in 2.0, 3.5:
        held["sigma"] = np.array([2 / sigmas])
        risk = cj.estimate_risk(RAIL, idle, uncertainty=wind, runs=20_000, **BARE)
        assert risk.probability == pytest.approx(2 * norm.sf(sigmas), rel=0.5)
    held |= {"sigma": np.zeros(1), "scale": 0.0}
    with pytest.raises(ValueError, match="has changed since the run was made"):
        risk.replay(0)
    held["scale"] = 1.0
    assert not risk.replay(0).safe


@pytest.mark.slow
def test_the_falsifier_follows_the_policy():
    held = {}

    def policy(t, x):
        return held["push"]

    for held["push"] in (np.array([0.4]), np.array([3.0])):
        worst = cj.falsify(RAIL, policy, starts=1, steps=1, **BARE)
        assert worst.margin == pytest.approx(1 - held["push"][0] / 2)


class Steady(eqx.Module):
    push: jax.Array

    def __call__(self, t, x):
        return self.push * GAIN


@pytest.mark.slow
def test_tuning_follows_the_loss_and_the_policy(monkeypatch):
    held = {}

    def loss(run):
        return jnp.sum((run.xs[-1, :1] - held["goal"]) ** 2)

    options = BARE | dict(x0=np.zeros((4, 2)), learn=["policy"], steps=1, batch=2)
    for held["goal"], gain in (np.array([0.3]), 1.0), (np.array([0.9]), 2.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        tuned = cj.tune(RAIL, Steady(jnp.array([0.2])), loss, **options)
        expected = (0.1 * gain - held["goal"][0]) ** 2
        assert [tuned.loss_before, tuned.history.loss[0]] == pytest.approx([expected] * 2)
        assert isinstance(tuned.policy, Steady) and tuned.policy.push > 0.2
