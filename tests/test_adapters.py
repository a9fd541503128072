"""The PyTorch layer and the Gymnasium wrapper. They share one filter, which is compiled once."""

import copy

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter

DT = 0.05
AVOID = cj.constraints.Avoid(cj.Body.ball(0.1))
ROOM = cj.SafeSet(cj.Region.box([-3, -3], [3, 3]), 2.0, 0.05, constraints=[AVOID])
POINT = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), ROOM, dt=DT)
XS = np.array([[0, 0, 1, 0], [1.4, 0.3, 1.5, 2], [0.2, -1, 0, 0.0]])
U_NOMS = np.array([[1, 2], [900, 300], [-600, 50.0]])


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def layer_of(torch):
    from cbfjax.torch import SafetyLayer

    return SafetyLayer


def test_the_layer_gives_the_filters_answers_and_passes_gradcheck(torch, layer_of):
    filt, xs = arm_filter(dt=0.01), XS * [1, 1, 0.5, 0.5]
    layer = copy.deepcopy(layer_of(filt))
    tensors = [torch.tensor(array, requires_grad=True) for array in (xs, U_NOMS)]
    with jax.enable_x64(False):  # as in a program that knows nothing of JAX
        out = layer(*tensors)
        assert torch.autograd.gradcheck(lambda x, u: layer(x, u).u, tensors, atol=1e-4, rtol=1e-5)
    assert out.u.dtype == torch.float64 and out.ok.dtype == torch.bool and out.ok.all()
    np.testing.assert_allclose(out.u.detach(), jax.vmap(filt)(xs, U_NOMS).u, rtol=1e-12)
    assert (np.abs(out.u.detach().numpy() - U_NOMS).max(axis=1) > 1).tolist() == [0, 1, 1]

    xs[0, 0], xs[1, 0] = 9, np.nan
    spread = torch.tensor(xs.T).T[:, None].requires_grad_()
    out = layer(spread, torch.tensor(U_NOMS)[:, None])
    out.u.sum().backward()
    assert out.status.tolist() == [[cj.Status.OUTSIDE], [cj.Status.NOT_FINITE], [0]]
    assert out.ok.tolist() == [[False], [False], [True]] and spread.grad.isfinite().all()


def test_a_gradient_penalty_agrees_with_differences(torch, layer_of):
    layer, u_noms = layer_of(arm_filter(dt=0.01)), torch.tensor(U_NOMS)

    def penalty(x):
        (slope,) = torch.autograd.grad(layer(x, u_noms).u.sin().sum(), x, create_graph=True)
        return slope.square().sum(dim=1).log1p().sum()

    x = torch.tensor(XS * [1, 1, 0.5, 0.5], requires_grad=True)
    (found,) = torch.autograd.grad(penalty(x), x)
    assert found.abs().max() > 1
    assert torch.autograd.gradcheck(penalty, x, eps=1e-7, atol=1e-3, rtol=1e-4)


def test_the_layer_takes_obstacles_for_each_state(torch, layer_of):
    near, far = cj.Obstacles([[0.8, 0.0]], 0.1), cj.Obstacles([[0.0, 2.5]], 0.1)
    xs, u_noms = torch.tensor(XS[[0, 0, 0]]), torch.tensor([[9.0, 0]] * 3)
    out = layer_of(POINT)(xs, u_noms, obstacles=[near, far, near])
    assert out.ok.all() and out.u[1, 0] == pytest.approx(9) and out.u[0, 0] == out.u[2, 0] < 1


@pytest.mark.slow
def test_a_network_learns_through_the_layer_in_float32(torch, layer_of):
    torch.manual_seed(0)
    safe_set = cj.SafeSet(cj.Region.box([-1], [1]), 2.0, 0.1)
    layer = layer_of(cj.SafetyFilter(cj.systems.DoubleIntegrator(1), safe_set, dt=0.1))
    net = torch.nn.Linear(2, 1)
    optimiser = torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(40):
        x, sent = torch.zeros(4, 2), torch.zeros(4, 1)
        for _ in range(20):
            out = layer(x, net(x), pending=sent[:, None])
            x = torch.cat([x[:, :1] + 0.1 * x[:, 1:] + 0.005 * sent, x[:, 1:] + 0.1 * sent], 1)
            sent = out.u
            assert out.ok.all() and x[:, 0].abs().max() < 1
        optimiser.zero_grad()
        ((x[:, 0] - 2) ** 2).mean().backward()
        optimiser.step()
    assert out.u.dtype == torch.float32 and x[:, 0].min() > 0.8


def test_the_layer_names_bad_arguments(layer_of):
    one, two = cj.Obstacles([[0.8, 0.0]], 0.1), cj.Obstacles(np.ones((2, 2)), 0.1)
    for arguments, message in [
        ((XS[:, :3], U_NOMS), r"x must have shape \(3, 4\)"),
        ((XS, U_NOMS[:2]), r"u_nom must have shape \(3, 2\)"),
        ((XS, U_NOMS, [one, one]), "each of 3 states"),
        ((XS, U_NOMS, [one, two, one]), "padded"),
        ((XS, U_NOMS, None, U_NOMS), "pending must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer_of(POINT)(*arguments)
    with pytest.raises(ValueError, match="must be a SafetyFilter"):
        layer_of(ROOM)


class Puck(gymnasium.Env):
    """It observes its state, and the centre of a disc that each episode puts somewhere ahead."""

    dt = DT
    action_space = gymnasium.spaces.Box(-50, 50, (2,), np.float64)
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (6,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = np.array([-2, 0, 0, 0, *self.np_random.uniform([-1, 0.05], [1, 0.25])])
        return self.seen.copy(), {}

    def step(self, action):
        self.seen[:4] += DT * np.r_[self.seen[2:4] + DT / 2 * action, action]
        return self.seen.copy(), 0.0, self.seen[0] > 1.9, False, {}


def disc(_env, seen):
    return cj.Obstacles(seen[None, 4:], 0.3)


def to_the_goal(seen):
    return 4 * ([2.2, 0] - seen[..., :2]) - 3 * seen[..., 2:4]


def test_a_vector_of_environments_each_avoids_its_own_obstacle_and_arrives():
    envs = cj.gym.SafetyWrapper(
        gymnasium.vector.SyncVectorEnv([Puck] * 3),
        POINT,
        lambda _, seen: seen[:, :4],
        obstacles=lambda env, seen: [disc(env, row) for row in seen],
    )
    assert isinstance(envs, gymnasium.vector.VectorEnv)
    seen, _ = envs.reset(seed=0)
    ended, arrivals, gaps = np.zeros(3, bool), 0, []
    for _ in range(150):
        seen, _, arrived, _, infos = envs.step(to_the_goal(seen))
        assert (infos["_safety"] == ~ended).all() and infos["safety"]["ok"].all()
        ended, arrivals = arrived, arrivals + arrived
        gaps.append(np.linalg.norm(seen[:, :2] - seen[:, 4:], axis=1) - 0.4)
    assert (arrivals > 0).all() and np.min(gaps) > 0 and (np.min(gaps, axis=0) < 0.15).all()


@pytest.mark.slow
def test_one_environment_passes_its_obstacles():
    env = cj.gym.SafetyWrapper(Puck(), POINT, lambda _, seen: seen[:4], obstacles=disc)
    seen, arrived, reports = env.reset(seed=0)[0], False, []
    while not arrived and len(reports) < 150:
        seen, _, arrived, _, info = env.step(to_the_goal(seen))
        reports.append(info["safety"])
        assert np.linalg.norm(seen[:2] - seen[4:]) > 0.4 and reports[-1]["ok"] is True
    assert arrived and any(report["intervened"] for report in reports)


def test_a_vector_of_mujoco_environments_needs_no_state_function():
    system = cj.systems.from_functions(lambda x: -x[2:], lambda x: 200 * jnp.eye(2), 2, 2)
    joints = cj.SafeSet(cj.Region.box([-1, -1], [1, 1]), 8.0, 0.2)
    filt = cj.SafetyFilter(system, joints, cj.Box(-1, 1), dt=0.02)
    envs = cj.gym.SafetyWrapper(gymnasium.make_vec("Reacher-v5", 2, "sync"), filt)
    envs = gymnasium.wrappers.vector.DictInfoToList(envs)
    envs.reset(seed=0)
    for _ in range(45):
        *_, infos = envs.step(np.array([[1.0, 1], [-1, 1]]))
    ends = [data.qpos[:2] for data in envs.unwrapped.get_attr("data")]
    np.testing.assert_allclose(ends, [[0.975, 0.975], [-0.975, 0.975]], atol=0.02)
    assert all(info["safety"]["ok"] and info["safety"]["intervened"] for info in infos)


def test_limits_beyond_what_is_known_to_be_clipped_are_refused():
    wrappers, reacher = gymnasium.wrappers, gymnasium.make("Reacher-v5")
    for env, most, dt in [
        (reacher, 1, 0.02),
        (wrappers.RescaleAction(reacher, np.float32(-3), np.float32(3)), 3, 0.02),
        (gymnasium.make_vec("Reacher-v5", 2, "sync"), 1, 0.02),
        (wrappers.TimeLimit(wrappers.ClipAction(Puck()), 9), 50, DT),
    ]:
        for inputs in None, cj.Box(-most, [most, 1.1 * most]):
            with pytest.raises(ValueError, match="clips action"):
                cj.gym.SafetyWrapper(env, cj.SafetyFilter(POINT.system, ROOM, inputs, dt), max)
        cj.gym.SafetyWrapper(env, cj.SafetyFilter(POINT.system, ROOM, cj.Ball(most), dt), max)


class Twice(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Quick(Puck):
    dt = DT / 6


@pytest.mark.parametrize("kind", ["one", "sync", "declared"])
def test_the_time_step_counts_repeated_actions(kind):
    def make(puck):
        env = gymnasium.wrappers.MaxAndSkipObservation(puck(), 3)
        if kind == "declared":
            env = Twice(env)
            env.dt = 6 * puck.dt
            return env
        env = gymnasium.wrappers.RepeatAction(env, 2)
        return env if kind == "one" else gymnasium.vector.SyncVectorEnv([lambda: env])

    cj.gym.SafetyWrapper(make(Quick), POINT, lambda _, seen: seen)
    with pytest.raises(ValueError, match=r"environment's, 0\.3"):
        cj.gym.SafetyWrapper(make(Puck), POINT, lambda _, seen: seen)


def test_a_world_that_does_not_follow_the_model_is_not_ok():
    worlds = (
        Puck,
        lambda: Twice(Puck()),
        lambda: gymnasium.wrappers.TransformAction(Puck(), abs, None),
    )
    envs = cj.gym.SafetyWrapper(
        gymnasium.vector.SyncVectorEnv(worlds),
        POINT,
        lambda _, seen: seen[:, :4],
        obstacles=lambda env, seen: [disc(env, row) for row in seen],
    )
    envs.reset(seed=0)
    with pytest.warns(UserWarning, match="does not follow the filter's model"):
        steps = [envs.step(np.tile([0.0, 30.0], (3, 1))) for _ in range(30)]
    ok, mismatch, status = (
        np.array([step[-1]["safety"][key] for step in steps])
        for key in ("ok", "mismatch", "status")
    )
    outside = np.array([step[0][:, 1] > 3 for step in steps])
    assert ok[:, 0].all() and steps[-1][0][0, 1] > 2.7 and (ok == (status == 0)).all()
    assert mismatch.any(axis=0).tolist() == [False, True, True] and mismatch[0, 1]
    assert outside.any() and not (ok & (outside | mismatch)).any()


@pytest.mark.slow
def test_a_state_that_the_step_changes_in_place_is_no_mismatch():
    env = cj.gym.SafetyWrapper(Puck(), POINT, lambda env, _: env.seen[:4], obstacles=disc)
    env.reset(seed=0)
    assert all(env.step(np.array([0.0, 30.0]))[-1]["safety"]["ok"] for _ in range(5))


class Sluggish(Puck):
    """Its force follows the action with a lag of 0.3 s."""

    def reset(self, **options):
        self.force = np.zeros(2)
        return super().reset(**options)

    def step(self, action):
        for _ in range(50):
            self.force += DT / 50 * (action - self.force) / 0.3
            self.seen[:4] += DT / 50 * np.r_[self.seen[2:4], self.force]
        return self.seen.copy(), 0.0, False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_wrapper_carries_what_acts_under_a_lag(mode):
    world = cj.Uncertainty(lag=0.3)
    filt = cj.design(POINT.system, ROOM.region, inputs=cj.Ball(5.0), dt=DT, uncertainty=world)
    makers = [lambda k=k: gymnasium.wrappers.TimeLimit(Sluggish(), k) for k in (13, 200)]
    envs = gymnasium.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    wrapped = cj.gym.SafetyWrapper(envs, filt, lambda _, seen: seen[:, :4])
    wrapped.reset(seed=0)
    for _ in range(120):
        seen, *_, infos = wrapped.step(np.tile([0.0, 50.0], (2, 1)))
        assert infos["safety"]["ok"].all() and seen[:, 1].max() < 3
        np.testing.assert_allclose(
            wrapped._guard.carried["acting"], envs.get_attr("force"), atol=0.02
        )
    assert seen[1, 1] > 2.7 and abs(seen[1, 3]) < 0.01


class Rover(Puck):
    """A differential drive that keeps its heading within a turn."""

    def step(self, action):
        for _ in range(20):
            _, _, heading, speed, turn, _ = self.seen
            rates = speed * np.cos(heading), speed * np.sin(heading), turn, *action
            self.seen[:5] += DT / 20 * np.array(rates)
        self.seen[2] %= 2 * np.pi
        return self.seen.copy(), 0.0, False, False, {}


@pytest.mark.slow
def test_a_heading_that_wraps_is_no_mismatch():
    limits = dict(inputs=cj.Box(-2, 2), velocity=cj.Box(-1.5, 1.5), dt=DT)
    filt = cj.design(cj.systems.DifferentialDrive(), ROOM.region, **limits)
    env = cj.gym.SafetyWrapper(Rover(), filt, lambda _, seen: seen[:5])
    env.reset(seed=0)
    steps = [env.step(np.array([2.0, 2.0])) for _ in range(130)]
    assert np.diff([step[0][2] for step in steps]).min() < -6
    assert all(step[-1]["safety"]["ok"] for step in steps)


def test_the_vector_wrapper_names_what_is_wrong():
    envs = gymnasium.vector.SyncVectorEnv([Puck] * 2)
    with pytest.raises(ValueError, match="not a MuJoCo"):
        cj.gym.SafetyWrapper(envs, POINT)
    with pytest.raises(ValueError, match=r"environment's, 0\.05"):
        cj.gym.SafetyWrapper(envs, arm_filter(dt=0.01))
    wrapped = cj.gym.SafetyWrapper(envs, POINT, lambda _, seen: seen[0, :4])
    with pytest.raises(gymnasium.error.ResetNeeded):
        wrapped.step(np.zeros((2, 2)))
    wrapped.reset()
    with pytest.raises(ValueError, match=r"state must have shape \(2, 4\)"):
        wrapped.step(np.zeros((2, 2)))
