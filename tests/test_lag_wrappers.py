"""A filter designed for a lag, in `SafeEnv` and `SafetyLayer`, against a plant in closed form."""

import copy
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import cbfjax as cj

DT, LAG, MOST = 0.05, 0.5, 3.0
# One exact hold of (position, velocity, force, command), where the force lags behind the command.
RATES = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -1 / LAG, 1 / LAG], [0, 0, 0, 0]])
HOLD = expm(DT * RATES)[:3]


@functools.cache
def rail(**world):
    system, region = cj.systems.DoubleIntegrator(1), cj.Region.box([-2], [2])
    uncertainty = cj.Uncertainty(**world) if world else None
    return cj.design(system, region, inputs=cj.Box(-MOST, MOST), dt=DT, uncertainty=uncertainty)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    data: jax.Array
    reward: jax.Array
    done: jax.Array
    metrics: dict
    info: dict

    replace = dataclasses.replace


class Sled:
    """Its data are the position, the velocity, the force, and the actions on their way."""

    dt, action_size = DT, 1

    def __init__(self, holds=0, dtype=float, finish=np.inf):
        self.holds, self.dtype, self.finish = holds, dtype, finish

    def reset(self, rng):
        start = jax.random.uniform(rng, (), self.dtype, -1.5, -1)
        data = jnp.zeros(3 + self.holds, self.dtype).at[0].set(start)
        return State(data, jnp.zeros((), self.dtype), jnp.asarray(False), {}, {})

    def step(self, state, action):
        assert "safety/memory" not in state.info
        data = jnp.concatenate([state.data, action])
        data = jnp.concatenate([HOLD.astype(data.dtype) @ data[:4], data[4:]])
        return state.replace(data=data, reward=data[0], done=data[0] > self.finish)


def safe(env, filt, **options):
    return cj.SafeEnv(env, filt, lambda state: state.data[:2], **options)


def pushed(env, key, steps=100, push=MOST):
    def step(state, _):
        state = env.step(state, jnp.full(1, push, state.data.dtype))
        return state, state

    return jax.lax.scan(step, env.reset(key), length=steps)[1]


def acting_of(states):
    return states.info["safety/memory"].carried["acting"]


KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", [jnp.float64, pytest.param(jnp.float32, marks=pytest.mark.slow)])
def test_a_lagging_environment_reaches_the_wall_and_stays_inside(dtype):
    env = safe(Sled(dtype=dtype), rail(lag=LAG))
    states = jax.jit(jax.vmap(functools.partial(pushed, env)))(jax.random.split(KEY, 4))
    positions = states.data[..., 0]
    assert positions.max() < 2 and positions[:, -1].min() > 1.9
    assert not states.metrics["safety/not_ok"].any() | states.metrics["safety/violation"].any()
    assert acting_of(states).dtype == dtype
    np.testing.assert_allclose(acting_of(states)[..., 0], states.data[..., 2], atol=1e-5)


@pytest.mark.slow
def test_a_filter_that_ignores_the_lag_lets_the_same_environment_out():
    assert pushed(safe(Sled(), rail()), KEY).data[:, 0].max() > 2.1


@pytest.mark.slow
def test_a_lag_goes_with_smoothing_and_a_delay():
    filt = rail(lag=LAG, smoothing=0.1, delay=2 * DT)
    states = pushed(safe(Sled(2), filt, pending=lambda state: state.data[3:, None]), KEY, 140)
    assert states.data[-1, 0] > 1.8 and states.data[:, 0].max() < 2
    assert not states.metrics["safety/not_ok"].any()
    np.testing.assert_allclose(acting_of(states)[:, 0, 0], states.data[:, 2], atol=1e-9)


@pytest.mark.slow
def test_the_gradient_of_an_episode_agrees_with_differences():
    env = safe(Sled(), rail(lag=LAG))

    def total_reward(push):
        states = pushed(env, KEY, 50, push)
        return states.reward.sum(), states.metrics["safety/intervened"].sum()

    pushes = 2 + np.array([-1e-6, 0, 1e-6])
    with_slope = jax.jit(jax.vmap(jax.value_and_grad(total_reward, has_aux=True)))
    (totals, interventions), slopes = with_slope(pushes)
    assert interventions.min() > 10
    np.testing.assert_allclose(slopes[1], (totals[2] - totals[0]) / 2e-6, rtol=1e-5)


class Wrapper:
    def __init__(self, env):
        self.env = env

    def __getattr__(self, name):
        return getattr(self.env, name)


class AutoResetWrapper(Wrapper):
    """As Brax's and Playground's do, it restores the data alone, and clears `done` to step."""

    def step(self, state, action):
        state = self.env.step(state.replace(done=jnp.asarray(False)), action)
        return state.replace(data=jnp.where(state.done, self.env.reset(KEY).data, state.data))


class FreshStarts(Wrapper):
    def step(self, state, action):
        state = self.env.step(state, action)
        fresh = self.env.reset(jax.random.key(1)).data
        return state.replace(data=jnp.where(state.done, fresh, state.data))


class CountedFreshStarts(FreshStarts):
    """Only its count of steps tells that an episode is new."""

    def reset(self, rng):
        state = self.env.reset(rng)
        return state.replace(info=state.info | {"steps": 0})

    def step(self, state, action):
        info = state.info | {"steps": jnp.where(state.done, 0, state.info["steps"])}
        state = super().step(state.replace(done=jnp.asarray(False), info=info), action)
        return state.replace(info=state.info | {"steps": state.info["steps"] + 1})


class Nudges(Wrapper):
    def step(self, state, action):
        return self.env.step(state.replace(data=state.data.at[1].add(-1e-3)), action)


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


@pytest.mark.filterwarnings("ignore:A wrapper beneath the filter resets")
@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        pytest.param(Wrapper, AutoResetWrapper, id="as a trainer wraps it"),
        slow(AutoResetWrapper, Wrapper, id="wrapped beforehand"),
        slow(lambda env: Wrapper(AutoResetWrapper(env)), Wrapper, id="beneath the filter"),
        slow(Wrapper, FreshStarts, id="to a new start"),
        slow(Wrapper, CountedFreshStarts, id="to a new start, with done cleared"),
        slow(Wrapper, Nudges, id="never, though nudged before it is done"),
        slow(Wrapper, Wrapper, id="never, though done"),
    ],
)
def test_what_acts_starts_again_exactly_when_the_environment_is_reset(inside, outside):
    sled = Sled(finish=np.inf if outside is Nudges else -0.5)
    states = pushed(outside(safe(inside(sled), rail(lag=LAG))), KEY)
    was_reset = np.asarray(states.data[:, 2] == 0)
    assert was_reset.sum() >= 3 or outside in (Nudges, Wrapper)
    found, force = acting_of(states)[~was_reset, 0], states.data[~was_reset, 2]
    np.testing.assert_allclose(found, force, atol=1e-9)


class ClippedEulerSled(Sled):
    """An action first shows in the state a step later, as with MuJoCo's filtered actuators."""

    def step(self, state, action):
        _, speed, force = state.data
        rates = jnp.stack([speed, force, (jnp.clip(action[0], -1, 1) - force) / LAG])
        return state.replace(data=state.data + DT * rates)


class Forgetful(Sled):
    def reset(self, rng):
        return super().reset(rng).replace(info=None)

    def step(self, state, action):
        return state


def test_the_environment_names_what_is_wrong():
    filt = rail(lag=LAG)
    with pytest.raises(ValueError, match="clips action 0"):
        safe(ClippedEulerSled(), filt)
    with pytest.raises(ValueError, match=r"carries acting .* a dict called info"):
        safe(Forgetful(), filt).reset(KEY)
    with pytest.raises(ValueError, match="came from this SafeEnv's reset"):
        safe(Sled(), filt).step(Sled().reset(KEY), jnp.zeros(1))


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def layer_of(torch):
    from cbfjax.torch import SafetyLayer

    return SafetyLayer


def rolled_out(torch, layer, pushes, steps):
    """The sled's data after each step, from rest, and the layer's outputs."""
    data = pushes.new_tensor([-1.0, 0, 0]).expand(*pushes.shape[:-1], 3)
    acting, hold, history = torch.zeros_like(pushes), pushes.new_tensor(HOLD), []
    for _ in range(steps):
        out = layer(data[..., :2], pushes, acting=acting)
        data, acting = torch.cat([data, out.u], dim=-1) @ hold.T, out.acting
        history.append((data, out))
    return history


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_the_layer_takes_a_lagging_plant_to_the_wall(torch, layer_of, dtype):
    pushes = torch.tensor([[9.0], [-2.0]], dtype=getattr(torch, dtype))
    for data, out in rolled_out(torch, layer_of(rail(lag=LAG)), pushes, 100):
        assert out.ok.all() and data[:, 0].abs().max() < 2
        torch.testing.assert_close(out.acting, data[:, 2:], atol=1e-5, rtol=0)
    assert data[0, 0] > 1.9 and data[1, 0] < -1.9
    assert len(out) == 3 and torch.equal(copy.deepcopy(out).acting, out.acting)


@pytest.mark.slow
def test_the_layers_gradients_pass_through_what_acts(torch, layer_of):
    layer = layer_of(rail(lag=LAG))

    def end(pushes):
        data, out = rolled_out(torch, layer, pushes, 35)[-1]
        assert ((out.u - pushes).abs() > 0.5).all()
        return data, out.acting

    pushes = torch.tensor([[2.0], [-1.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(end, pushes)


@pytest.mark.slow
def test_the_layer_takes_smoothing_and_a_delay_over_a_batch_of_any_shape(torch, layer_of):
    filt, rng = rail(lag=LAG, smoothing=0.1, delay=2 * DT), np.random.default_rng(0)
    x, u_nom, acting = (rng.uniform(-1, 1, (2, 3, size)) for size in (2, 1, 1))
    pending = rng.uniform(-1, 1, (2, 3, 2, 1))
    for _ in range(2):  # The first `acting` has one row, and later ones have two.
        out = layer_of(filt)(x, u_nom, pending=pending, acting=acting)
        expected = filt(
            x[1, 2], u_nom[1, 2], pending=pending[1, 2], acting=np.array(acting[1, 2].tolist())
        )
        np.testing.assert_allclose(out.u[1, 2], expected.u, atol=1e-12)
        np.testing.assert_allclose((acting := out.acting)[1, 2], expected.acting, atol=1e-12)


def test_the_layer_names_what_is_wrong(layer_of):
    xs, u_noms = np.zeros((3, 2)), np.zeros((3, 1))
    for filt, acting, message in [
        (rail(lag=LAG), None, "zeros at the start"),
        (rail(lag=LAG), np.zeros(1), r"acting must have a row for each of \(3,\) states"),
        (rail(lag=LAG), np.zeros((3, 2)), r"acting must have shape \(1,\)"),
        (rail(), u_noms, "Leave it out"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer_of(filt)(xs, u_noms, acting=acting)
