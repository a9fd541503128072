"""`State`: limits on speed and time, judged between samples by closed forms."""

import dataclasses
import functools
import subprocess
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj

State, Status = cj.constraints.State, cj.Status
DT, BRAKING = 0.05, 3.0
ROAD = dict(inputs=cj.Box(-BRAKING, BRAKING), velocity=cj.Box(-2, 30), dt=DT)
ROOM = dict(inputs=cj.Ball(2.0), velocity=cj.Ball(2.0), dt=DT)


def headway(t, x, lead):
    left = jnp.maximum(lead["speed"] - BRAKING * t, 0)
    return lead["place"] + (lead["speed"] ** 2 - left**2) / (2 * BRAKING) - x[0] - 1.8 * x[1]


def lead_at(t):
    """At 20 m/s for 30 s, and then to rest."""
    braked = jnp.clip(t - 30, 0, 20 / BRAKING)
    place = 120 + 20 * (jnp.minimum(t, 30) + braked) - BRAKING * braked**2 / 2
    return {"place": place, "speed": 20 - BRAKING * braked}


def on_road(h=headway, **options):
    road = cj.Region.box([-100], [2000])
    return cj.design(
        cj.systems.DoubleIntegrator(1), road, **ROAD, constraints=[State(h)], **options
    )


def in_room(*constraints, **options):
    room = cj.Region.box([0, 0], [12, 4])
    return cj.design(
        cj.systems.DoubleIntegrator(2), room, **ROOM, constraints=constraints, **options
    )


@functools.cache
def follower():
    return on_road()


@functools.cache
def step():
    return cj.compile(follower(), given={"place": 0.0, "speed": 0.0})


def finely(run):
    """The times, positions and velocities of a point mass of 1 kg, within each hold too."""
    ts, xs, us = (np.asarray(one) for one in (run.ts, run.xs, run.us))
    s, (q, v) = np.linspace(0, DT, 21).reshape(-1, *[1] * us.ndim), np.split(xs, 2, axis=-1)
    return ts + s[..., 0], q + s * v + s**2 * us / 2, v + s * us


def test_it_follows_closely_and_keeps_the_headway_when_the_lead_brakes():
    xs, us, ts = [np.array([0.0, 15.0])], [], DT * np.arange(1000)
    for place, speed in zip(*jax.device_get(lead_at(ts)).values(), strict=True):
        out = step()(xs[-1], [BRAKING], given={"place": place, "speed": speed})
        assert out.ok and out.guard == 0
        us.append(out.u)
        xs.append(xs[-1] + DT * np.array([xs[-1][1] + DT * out.u[0] / 2, out.u[0]]))
    t, q, v = finely(SimpleNamespace(ts=ts, xs=xs[:-1], us=us))
    gaps = np.asarray(lead_at(t)["place"]) - q[..., 0]
    assert np.min(gaps - 1.8 * v[..., 0]) >= 0
    assert gaps[0, 590] / v[0, 590, 0] < 1.81 and gaps[0, -1] < 0.2


def test_a_batch_is_one_loop_of_generated_code():
    path = cj.which_path(follower(), given={"place": 0.0, "speed": 0.0})
    assert (path.kind, path.single, path.batch) == ("native", "C", "C")


def test_a_broken_prediction_is_obstructed_and_brakes_in_full():
    out = step()([0.0, 20.0], [BRAKING], given={"place": 60.0, "speed": 0.0})
    assert out.status == Status.OBSTRUCTED and out.u[0] == pytest.approx(-BRAKING)
    assert out.clearance < 0 and follower().safe_set.names[out.nearest] == "State"


def test_no_car_ahead_is_fair_data_and_a_nan_is_not():
    out = step()([0.0, 20.0], [1.0], given={"place": np.inf, "speed": 0.0})
    assert out.ok and out.u[0] == pytest.approx(1.0)
    out = step()([0.0, 20.0], [1.0], given={"place": 500.0, "speed": np.nan})
    assert out.status == Status.NOT_FINITE and out.u[0] < 0


def test_the_safe_set_is_that_of_the_closed_form():
    """Behind a car at rest, h is least when the speed has fallen to 1.8 times the braking."""
    safe_set, speeds = follower().safe_set, np.array([1.0, 4.0, 10.0, 29.0])
    a = 0.95 * BRAKING
    needed = np.where(speeds > 1.8 * a, speeds**2 / (2 * a) + a * 1.8**2 / 2, 1.8 * speeds)

    def barrier(speed, gap):
        return safe_set.barrier(jnp.stack([0.0, speed]), {"place": gap, "speed": 0.0})

    levels = jax.vmap(barrier)(np.tile(speeds, 2), np.r_[needed + 0.4, needed - 1e-3])
    assert np.all(levels[:4] > 0) and np.all(levels[4:] < 0)
    assert safe_set.barrier([0.0, 29.0]) > 0  # It asks nothing until it is given the car.


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: State(lambda x: x[0]), "t is the time from the call"),
        (lambda: State(headway, horizon=-1), "horizon must be at least 0"),
        (lambda: follower()([0.0, 0], [0.0]), "pass given="),
        (lambda: cj.simulate(follower(), lambda t, x: [0.0], [0.0, 0], filtered=False), "given="),
        (lambda: follower()([0.0, 0], [0.0], given=lead_at), "Only a run takes a function"),
        (lambda: in_room()([1.0, 1, 0, 0], [0.0, 0], given=1.0), "has a State"),
        (lambda: on_road(lambda t, x, _: x[0] < 3)([0.0, 0], [0.0]), "at least 0 where"),
        (lambda: on_road(lambda t, x, _: 3 - x[2])([0.0, 0], [0.0]), "indexes past the end"),
        (lambda: step()([0.0, 0], [0.0], given={"place": 1.0}), "like the example"),
        (lambda: step()([0.0, 0], [0.0]), "like the example"),
    ],
)
def test_bad_input_names_its_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


def test_it_is_saved_and_its_code_is_checked(tmp_path):
    slow = State(lambda t, x, _: 5 - x[1] - x[0] / 100, horizon=1.0, margin=0.25)
    filt = dataclasses.replace(
        follower(),
        safe_set=dataclasses.replace(follower().safe_set, constraints=[State(headway), slow]),
    )
    cj.save_filter(filt, path := tmp_path / "filter.json")
    assert '"version": 4' in path.read_text()
    assert eqx.tree_equal(cj.load_filter(path, constraints=[State(headway), State(slow.h)]), filt)
    with pytest.raises(ValueError, match="does not give the values"):
        cj.load_filter(path, constraints=[State(headway), State(lambda t, x, _: 5 - x[1])])


def door(t, x, clock):
    """It is 2 cm thick, which is far less than the knots are apart."""
    return jnp.where((clock + t) % 8 < 4, jnp.abs(x[0] - 5) - 0.01, 1.0)


def wall(t, x, clock):
    return jnp.interp(clock + t, jnp.array([4, 8, 12, 14.0]), jnp.array([6, 3, 3, 12.0])) - x[0]


def to_the_far_end(t, x):
    return 2 * (jnp.array([10.0, 2.0]) - x[:2]) - 2.5 * x[2:]


@pytest.mark.slow
def test_it_waits_for_a_door_and_yields_to_a_wall_on_a_schedule_and_then_passes():
    def both(t, x, given):
        return jnp.where(given[1], door(t, x, given[0]), wall(t, x, given[0]))

    def run(phase, is_door):
        feed = lambda t: (t + phase, is_door)  # noqa: E731
        return cj.simulate(filt, to_the_far_end, [1.0, 2, 0, 0], 20.0, step=DT, given=feed)

    filt, phases = in_room(State(both)), np.r_[0, np.linspace(0.01, 8, 32)]
    runs = jax.vmap(run)(phases, phases > 0)
    t, q, _ = finely(runs)
    clock, x = t + phases[:, None], q[..., 0]
    assert runs.safe.all() and not runs.statuses.any() and np.all(x[0, :, -1] > 9.5)
    assert np.all(x[:, 0] <= np.interp(clock[:, 0], [4, 8, 12, 14], [6, 3, 3, 12]))
    assert np.all((np.abs(x - 5) >= 0.01)[:, 1:] | (clock % 8 >= 4)[:, 1:])
    waits = np.any((np.abs(runs.xs[1:, :, 2]) < 0.02) & (np.abs(x[0, 1:] - 5) < 0.1), axis=1)
    assert 8 < waits.sum() < 28


@pytest.mark.slow
def test_a_limit_on_speed_is_ridden_smoothly_and_has_gradients():
    def approach(t, x, rise):
        return 0.2 + rise * jnp.linalg.norm(x[:2] - jnp.array([10, 2.0])) - jnp.linalg.norm(x[2:])

    filt = in_room(State(approach))

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def progress(changes):
        gamma = filt.safe_set.gamma + changes[1]
        own = eqx.tree_at(lambda one: one.safe_set.gamma, filt, gamma)
        policy = lambda t, x: 20 * to_the_far_end(t, x)  # noqa: E731
        run = cj.simulate(own, policy, [1.0, 0.5, 0, 0], 4.0, step=DT, given=0.1 + changes[0])
        return run.xs[-1, 0], run

    (_, run), slopes = progress(np.zeros(2))
    _, q, v = finely(run)
    rooms = 0.2 + 0.1 * np.linalg.norm(q - [10, 2], axis=-1) - np.linalg.norm(v, axis=-1)
    assert run.safe and rooms.min() >= 0 and rooms[:, 20:].max() < 0.01
    assert np.abs(np.diff(run.us[20:], axis=0)).max() < 0.01
    for slope, change in zip(slopes, 1e-6 * np.eye(2), strict=True):
        measured = (progress(change)[0][0] - progress(-change)[0][0]) / 2e-6
        assert slope != 0 and slope == pytest.approx(float(measured), rel=1e-3)


@pytest.mark.slow
def test_it_may_rest_on_a_limit_and_a_set_point_takes_it_in_float32():
    filt = on_road(lambda t, x, _: x[1])  # It never reverses.
    guard, x = cj.SetpointFilter(filt), np.array([50.0, 1.0], np.float32)
    for _ in range(60):
        out = guard(x, velocity=[-2.0])
        assert out.ok and out.x.dtype == np.float32 and out.x[1] > -1e-6
        x = out.x
    assert x[1] < 1e-6


@pytest.mark.slow
def test_certify_says_what_it_has_not_seen_and_what_holds_at_rest():
    unseen = cj.certify(follower())
    assert unseen.verdict == "estimated" and "given=" in unseen["state"].text
    seen = cj.certify(follower(), given=lead_at)
    assert seen.verdict == "proved" and "ends when the robot rests" in seen["rest"].text
    assert seen["state"].assumptions["no call predicts worse than an earlier one did"] == "stated"


@pytest.mark.slow
def test_certify_refutes_what_the_brake_cannot_keep_and_a_prediction_that_does_not_nest():
    least_speed = cj.certify(on_road(lambda t, x, _: x[1] - 5))
    assert least_speed.verdict == "refuted" and least_speed["state"].state[1] >= 5

    def trusting(t, x, lead):
        return lead["place"] + lead["speed"] * t - x[0] - 1.8 * x[1]

    broken = cj.certify(on_road(trusting), given=lambda t: lead_at(t + 25))
    assert broken.verdict == "refuted" and "predicts worse" in broken["state"].text
    sampled = cj.certify(on_road(lambda t, x, _: 1 - jnp.arctan2(x[1], 9.0)))
    assert sampled.verdict == "estimated" and "atan2" in sampled["state"].text
    assert "for ever" in sampled["rest"].text


@pytest.mark.slow
def test_exported_c_takes_the_data(tmp_path):
    files = cj.export_c(follower(), tmp_path, given={"place": 900.0, "speed": 20.0})
    assert "1 from index 1: given['speed']" in " ".join(files.header.read_text().split())
    program = tmp_path / "check"
    subprocess.run(["cc", "-O1", files.source, files.checker, "-lm", "-o", program], check=True)
    assert subprocess.run([program], check=False).returncode == 0


@pytest.mark.slow
def test_runs_draw_what_they_are_given_and_start_clear_of_it():
    def parked(t, key):
        return {"place": jax.random.uniform(key, minval=0.0, maxval=300.0), "speed": 0.0}

    options = dict(runs=64, t1=25.0, step=DT, given=parked, per_run=True)
    result = cj.evaluate(follower(), lambda t, x: [BRAKING], **options)
    ends = [result.replay(index).xs[-1, 0] for index in range(3)]
    assert result.unsafe == result.obstructions == 0 and 0 < result.min_clearance < 0.1
    assert np.ptp(ends) > 10 and max(ends) < 300
    assert cj.evaluate(follower(), lambda t, x: [BRAKING], **options, filtered=False).unsafe == 64


@pytest.mark.slow
def test_a_gymnasium_wrapper_gives_it_the_data():
    import gymnasium

    class Road(gymnasium.Env):
        action_space = gymnasium.spaces.Box(-BRAKING, BRAKING, (1,), np.float64)
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)

        def reset(self, **_):
            self.x = np.array([0.0, 10.0])
            return self.x, {}

        def step(self, u):
            self.x = self.x + DT * np.array([self.x[1] + DT * u[0] / 2, u[0]])
            return self.x, 0.0, False, False, {}

    parked = {"place": 40.0, "speed": 0.0}
    env = cj.gym.SafetyWrapper(Road(), follower(), lambda _, x: x, given=lambda *_: parked)
    env.reset()
    xs = np.array([env.step([BRAKING])[0] for _ in range(300)])
    assert np.all(xs[:, 0] + 1.8 * xs[:, 1] <= 40) and xs[-1, 0] > 39.8


@pytest.mark.slow
def test_the_torch_layer_has_a_gradient_by_the_data():
    torch = pytest.importorskip("torch")
    places = torch.tensor([500.0, 18.1], dtype=torch.float64, requires_grad=True)
    xs, wanted = torch.tensor([[0.0, 10.0]] * 2).double(), torch.ones(2, 1) * BRAKING
    out = cj.torch.SafetyLayer(follower())(
        xs, wanted, given={"place": places, "speed": torch.full((2,), 10.0)}
    )
    out.u.sum().backward()
    assert out.ok.all() and out.u[1] < out.u[0] and places.grad[0] == 0
    # The row keeps the headway at the end of the hold.
    assert float(places.grad[1]) == pytest.approx(1 / (1.8 * DT + DT**2 / 2), rel=1e-6)


@pytest.mark.slow
def test_a_safe_env_gives_it_the_data_and_is_judged_by_it():
    @dataclasses.dataclass
    class Moment:
        x: jax.Array
        metrics: dict
        reward: float = 0.0

        def replace(self, **changes):
            return dataclasses.replace(self, **changes)

    class Road:
        action_size = 1

        def reset(self, key):
            return Moment(jnp.array([0.0, 10.0]), {})

        def step(self, state, u):
            return state.replace(x=state.x + DT * jnp.array([state.x[1] + DT * u[0] / 2, u[0]]))

    def after_a_step(place):
        lead = {"place": place, "speed": 10.0}
        env = cj.SafeEnv(Road(), follower(), lambda state: state.x, given=lambda state: lead)
        return env.step(env.reset(jax.random.key(0)), jnp.array([BRAKING]))

    far, near = after_a_step(500.0), after_a_step(10.0)
    assert far.x[1] > 10 > near.x[1]
    assert (far.metrics["safety/violation"], near.metrics["safety/violation"]) == (0, 1)
