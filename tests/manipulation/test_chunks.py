"""The chunk filter, against SciPy's splines, closed forms and the hunt's own judge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

import cbfjax as cj
from benchmarks.hunt import chunks as hunt
from cbfjax._limits import room, span

DT, RATE, TOP, PUSH = 0.01, 30.0, 2.0, 10.0
AWAY = dict(centres=[[50.0, 50.0]], radii=0.1, speed=0.0)
TIMES = np.arange(200)[:, None] / RATE
DEMONSTRATION = 0.5 * (1 - np.cos(TIMES * [[1.0, 1.9]]))


def plain(constraints=(), dt=DT):
    limits = cj.Box(-TOP, TOP), cj.Box(-9, 9), constraints
    safe_set = cj.SafeSet(cj.Region.box([-3, -3], [3, 3]), 1 / dt, 0.002 / dt, *limits)
    return cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Box(-PUSH, PUSH), dt)


@pytest.fixture(scope="module")
def follower():
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1))
    return cj.ChunkFilter(plain([avoid]), RATE, clip=[False, True], longest=64)


@pytest.fixture(scope="module")
def step(follower):
    return cj.compile(follower, obstacles=AWAY)


def played(step, chunks, seconds, seen=lambda t: AWAY, x=(0.0, 0, 0, 0)):
    """`chunks` has, by the number of its hold, a chunk or a function of x that gives one."""
    state, outs = step.start(x), []
    for hold in range(round(seconds / DT)):
        if (chunk := chunks.get(hold)) is not None:
            state = step.submit(state, chunk(outs[-1].x) if callable(chunk) else chunk)
        outs.append(step(state, seen(hold * DT)))
        state = outs[-1].state
    return type(outs[0])(*map(np.array, zip(*outs, strict=True)))


def off_the_path(points, xs):
    padded = np.r_[[points[0]] * 2, points, [points[-1]] * 2]
    spline = BSpline(np.arange(len(padded) + 4.0) - 3, padded, 3)
    return KDTree(spline(np.linspace(0, len(padded) - 3, 200_000))).query(xs[:, :2])[0].max()


def duration(run):
    return DT * (np.flatnonzero(run.remaining > 0)[-1] + 2)


def within_limits(run):
    differences = np.diff(run.x[:, :2], 2, axis=0) / DT**2
    return np.abs(run.x[:, 2:]).max() <= TOP and np.abs(differences).max() <= PUSH


def test_a_safe_chunk_is_played_on_its_spline_in_its_own_time(step):
    chunk = DEMONSTRATION[:50] * 0.5
    run = played(step, {0: chunk}, 2.0)
    assert run.ok.all() and within_limits(run) and off_the_path(chunk, run.x) < 1e-5
    assert duration(run) == pytest.approx(52 / RATE, abs=0.06)
    assert np.array_equal(run.x[-1], [*chunk[-1], 0, 0])
    assert np.allclose(run.u[1:], np.diff(run.x[:, 2:], axis=0) / DT)


def test_a_line_that_is_too_fast_takes_the_time_of_a_trapezoid(step):
    run = played(step, {0: np.linspace([0, 0], [2.5, 1], 12)}, 2.0)
    assert run.ok.all() and within_limits(run) and run.speed.max() <= 1
    assert 1 <= duration(run) / (2.5 / TOP + TOP / PUSH) < 1.08


@pytest.mark.parametrize("late", [0, 4])
def test_overlapping_noisy_chunks_lose_no_time_even_if_they_come_late_unannounced(step, late):
    rng = np.random.default_rng(0)
    chunks = {
        10 * (first + late * (first > 0)) // 3: DEMONSTRATION[first:150][:40]
        for first in range(0, 140, 15)
    }
    noisy = {hold: one + rng.normal(0, np.radians(0.05), one.shape) for hold, one in chunks.items()}
    run = played(step, noisy, 5.5)
    assert run.ok.all() and within_limits(run) and duration(run) < 1.04 * 150 / RATE
    assert off_the_path(DEMONSTRATION[:150], run.x) < np.radians(0.2)


@pytest.mark.parametrize("length", [1, 30])
def test_chunks_that_follow_each_other_are_played_whole(step, length):
    chunks = {10 * first // 3: DEMONSTRATION[first:][:length] for first in range(0, 120, length)}
    run = played(step, chunks, 5.5)
    assert run.ok.all() and within_limits(run) and duration(run) < 4.7
    assert off_the_path(DEMONSTRATION[:120], run.x) < 2e-3
    assert np.array_equal(run.x[-1, :2], DEMONSTRATION[119])


def test_a_policy_that_plans_from_the_robot_never_sends_it_back(step):
    def onward(x):  # 50% too fast, so the clock runs ahead of the robot
        return np.minimum(x[None, :2] + 3 * TIMES[:20] * [[1, 0]], 2.9)

    start = np.array([-2.9, 0, 0, 0])
    run = played(step, {0: onward(start)} | dict.fromkeys(range(25, 400, 25), onward), 4, x=start)
    assert run.ok.all() and run.x[:, 2].min() >= 0
    assert np.argmax(run.x[:, 0] > 2.8) * DT < 1.15 * 5.8 / TOP


def test_it_stops_on_the_path_before_a_wall_and_clips_only_the_axis_that_it_is_told_to(step):
    chunk = np.linspace([0, 0], [4, 1], 60)
    run = played(step, {0: chunk}, 3.0)
    assert run.ok.all() and off_the_path(chunk, run.x) < 1e-4
    assert 3 - 0.004 < run.x[-1, 0] <= 3 - 0.002 + 1e-9 and run.remaining[-1] > 0
    run = played(step, {0: chunk[:, ::-1]}, 3.0)
    assert run.ok.all() and run.x[-1, :2] == pytest.approx([1, 3], abs=0.003)


def test_it_waits_for_a_person_and_then_goes_on(step):
    def person(t):
        return dict(centres=[[1.0, max(t - 1.5, 0)]], radii=0.2, speed=1.0)

    chunk = np.linspace([0, 0], [2, 0], 60)
    run = played(step, {0: chunk}, 4.0, person)
    gaps = np.hypot(run.x[:, 0] - 1, np.maximum(DT * np.arange(1, 401) - 1.5, 0)) - 0.3
    assert run.ok.all() and gaps.min() > 0 and gaps[148] < 0.03 and run.x[148, 2] < 0.01
    assert np.array_equal(run.x[-1], [2, 0, 0, 0]) and within_limits(run)


def test_a_thing_that_appears_too_near_is_reported_and_the_robot_brakes_in_full(step):
    def seen(t):
        return AWAY if t < 0.6 else dict(centres=[[1.15, 0.0]], radii=0.05)

    run = played(step, {0: np.linspace([0, 0], [2.9, 0], 45)}, 1.0, seen)
    assert run.ok[:60].all() and run.status[60] == cj.Status.OBSTRUCTED and run.clearance[60] < 0
    assert run.u[60:75, 0] == pytest.approx(-PUSH)


def test_a_chunk_with_a_nan_is_refused_until_the_next(step):
    good, bad = np.linspace([0, 0], [2, 0], 60), np.full((5, 2), np.nan)
    run = played(step, {0: good, 50: bad, 100: good[20:]}, 3.0)
    assert (run.status[50:100] == cj.Status.NOT_FINITE).all() and run.ok[100:].all()
    assert not run.x[70:100, 2].any() and run.x[-1, 0] == 2 and within_limits(run)
    lost = played(step, {0: good}, 0.3, lambda t: AWAY | dict(radii=np.nan))
    assert (lost.status == cj.Status.NOT_FINITE).all() and not lost.x.any()


def test_a_new_chunk_frees_a_robot_that_a_spike_has_stopped(step):
    spiked = np.linspace([0, 0], [1, 0], 60)
    spiked[5] = 1e6, 0
    run = played(step, {0: spiked, 250: np.linspace([1, 0], [1, 1], 30)}, 6.0)
    assert run.ok.all() and run.x[249, 0] > 2.99 and np.array_equal(run.x[-1], [1, 1, 0, 0])


def test_a_start_in_motion_brakes_and_a_start_on_or_past_a_wall_may_come_back(step):
    run = played(step, {}, 0.5, x=[0, 0, 2.0, -1.0])
    assert run.ok.all() and run.x[-1] == pytest.approx([0.2, -0.1, 0, 0], abs=1e-6)
    assert not played(step, {}, 0.1, x=[2.9, 0, 2.0, 0]).ok[0]
    for start in 3.0, 3.05:
        run = played(step, {0: np.linspace([start, 0], [2, 0], 30)}, 1.5, x=[start, 0, 0, 0])
        assert run.ok[0] == (start == 3) and run.ok[20:].all() and run.x[-1, 0] == 2
    assert played(step, {0: [[3.5, 0]]}, 0.5, x=[3.05, 0, 0, 0]).x[:, 0].max() == 3.05


def test_jax_agrees_in_a_batch_and_has_the_gradient_of_the_path(follower, step):
    def last(chunk):
        def hold(state, _):
            return (out := follower(state)).state, out.x

        return jax.lax.scan(hold, follower.submit(follower.start(jnp.zeros(4)), chunk), length=40)[
            1
        ]

    chunks = np.stack([DEMONSTRATION[:30], 9 * DEMONSTRATION[:30]])
    push = np.random.default_rng(0).normal(size=chunks.shape) * [[[1]], [[0]]]
    xs, slopes = jax.jit(lambda a, b: jax.jvp(jax.vmap(last), (a,), (b,)))(chunks, push)
    for chunk, own in zip(chunks, xs, strict=True):
        assert np.allclose(played(step, {0: chunk}, 0.4).x, own, atol=1e-9)
    moved = played(step, {0: chunks[0] + 1e-6 * push[0]}, 0.4).x
    assert np.allclose((moved - xs[0]) / 1e-6, slopes[0], atol=1e-4)


def test_a_call_is_generated_c(follower):
    assert cj.which_path(follower, obstacles=AWAY).single == "C"


def test_check_ranks_candidates_and_its_gradient_clears_one(follower):
    post, line = cj.Obstacles([[1.0, 0.0]], 0.2), np.linspace([0, 0], [2, 0], 21)
    candidates = line[None] + np.array([0.5, 0.1, 3.2, np.nan])[:, None, None] * [[[1e-9, 1]]]
    candidates[2] = candidates[2, :, ::-1]
    found = follower.check(candidates, obstacles=post)
    assert found.ok.tolist() == [True, False, False, False] and np.isnan(found.margin[3])
    assert found.margin[:3] == pytest.approx([0.2, -0.2, -0.2], abs=1e-6)
    assert np.argmin(found.margins[1]) == 10 and found.margins.shape == (4, 21)

    def margins(chunk):
        return follower.check(chunk, obstacles=post).margins

    slope = jax.jit(jax.grad(lambda chunk: jnp.minimum(margins(chunk) - 0.02, 0).sum()))
    chunk = candidates[1]
    for _ in range(60):
        chunk = chunk + 0.01 * slope(chunk)
    assert follower.check(np.stack([chunk] * 4), obstacles=post).ok.all()


def test_bad_input_names_its_fix(follower, step):
    state = step.start(np.zeros(4))
    for call, words in [
        (lambda: follower(np.zeros(4)), "follower.start"),
        (lambda: step(np.zeros(4)), "step.start"),
        (lambda: follower.submit(state, np.zeros((5, 3))), r"shape \(points, 2\)"),
        (lambda: follower.submit(state, np.zeros((70_000, 2))), "in parts"),
        (lambda: step.submit(state, np.zeros((65, 2))), "longest="),
        (lambda: step.submit(state, np.zeros((5, 2)), age=-1), "age"),
        (lambda: step(state, given=1.0), "example"),
        (lambda: cj.compile(follower, robots=2), "no robots"),
        (lambda: follower.check(np.zeros(2)), "points, 2"),
        (lambda: cj.ChunkFilter(plain(), rate=0), "rate"),
        (lambda: cj.ChunkFilter(plain(), clip=[1, 0]), "clip"),
        (lambda: cj.ChunkFilter(plain(), tracking_error=4.0), "no place"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_it_is_saved_and_certified(tmp_path):
    follower = cj.ChunkFilter(plain(), 15.0, 0.01, clip=[True, False], longest=32)
    cj.save_filter(follower, tmp_path / "follower.json")
    assert '"version": 4' in (tmp_path / "follower.json").read_text()
    assert cj.load_filter(tmp_path / "follower.json") == follower
    certificate = cj.certify(follower)
    assert certificate.verdict == "proved" and "(0.01, 0.01)" in certificate["path"].text


@pytest.mark.slow
def test_a_scenario_runs_and_the_unfiltered_robot_leaves(tmp_path):
    (tmp_path / "own.py").write_text(
        "import jax.numpy as jnp\n\n"
        "def onward(t, x):\n    return x[0] + jnp.arange(20.0)[:, None] / 30\n"
    )
    (tmp_path / "rail.toml").write_text("""version = 1
system = { kind = "double_integrator", n = 1 }
region = { lower = [0], upper = [2] }
limits = { inputs = { lower = -4, upper = 4 }, velocity = { lower = -2, upper = 2 } }
filter = { dt = 0.02, rule = "bounded", chunk_rate = 30, longest = 32 }
policy = { kind = "chunks", function = "own:onward", every = 0.2 }
run = { t1 = 4.0 }
""")
    one = cj.load_scenario(tmp_path / "rail.toml")
    run = cj.simulate(one.setpoints, one.policy, [0.1, 0.0], **one.options)
    assert (
        run.safe
        and 1.97 < run.xs[-1, 0] < 2
        and run.xs[25:75, 1].mean() == pytest.approx(1, abs=0.1)
    )
    assert not cj.simulate(
        one.setpoints, one.policy, [0.1, 0.0], filtered=False, **one.options
    ).safe
    result = cj.evaluate(one.setpoints, one.policy, runs=32, **one.options)
    assert result.runs == 32 and result.unsafe == 0


@pytest.mark.slow
def test_a_longer_chunk_makes_room_for_itself(follower):
    state = follower.submit(follower.start(np.zeros(4)), DEMONSTRATION[:100])
    for _ in range(360):
        state = (out := follower(state)).state
    assert np.array_equal(out.x[:2], DEMONSTRATION[99])


@pytest.mark.slow
def test_the_hunt_is_clean_in_a_hard_setting():
    setting = hunt.Setting(
        "ball", "corner", "arm", 1e3, "float32", 0.01, 10.0, 0.01, "acceleration"
    )
    failures, calls, distance = hunt.trial(setting, range(16))
    assert not failures and calls == 6400 and distance > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dt", "error", "person", "seed"),
    [(0.01, 0.0, "acceleration", 871179), (0.002, 0.01, "speed", 94139)],
)
def test_a_spike_just_past_the_stop_raises_no_false_alarm(dt, error, person, seed):
    setting = hunt.Setting("polytope", dt=dt, rate=120.0, error=error, person=person)
    assert not hunt.episode(setting, setting.step(), "spikes", seed)[0]


def test_the_hunts_judge_finds_a_filter_that_sees_nothing(step, monkeypatch):
    monkeypatch.setattr(hunt.Setting, "seen", lambda *_: AWAY)
    found = [hunt.episode(hunt.Setting(dt=DT), step, "replanned", seed)[0] for seed in range(12)]
    assert {"breach", "touches in motion", "too hard"} <= set().union(*found)


LIMITS = cj.Box([-1, -2], [3, np.inf]) & cj.Ball([2.0, 4.0]) & cj.Polytope([[-1, -1]], [2.0])
_span, _room = jax.jit(span), jax.jit(jax.vmap(room, (None, 0)))


@given(st.integers(0, 10**6))
def test_a_span_holds_just_the_points_of_a_line_that_are_within_the_limits(seed):
    rng, ts = np.random.default_rng(seed), np.linspace(-9, 9, 401)
    point, slope = 2 * rng.normal(size=(1, 2)), rng.normal(size=(1, 2)) * rng.integers(2, size=2)
    least, most = _span(LIMITS, point, slope)
    inside = np.asarray(_room(LIMITS, point + ts[:, None] * slope)) >= 0
    assert np.array_equal(inside, (least <= ts) & (ts <= most))
