"""Taylor models enclose a function along a curve, judged by dense samples of the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cbfjax._taylor import Taylor, bounded, why_sampled

MATRIX = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 1.5]])
FUNCTIONS = {
    "polynomial": lambda x: x[0] * x[1] - x[2] ** 3 + jnp.square(x[0]) / 3 + x[1] ** 0,
    "norms": lambda x: jnp.stack([jnp.linalg.norm(x), jnp.sqrt(x @ x), jnp.hypot(x[0], x[1])]),
    "matrix": lambda x: jnp.append(MATRIX @ x, x @ MATRIX @ x) + jnp.outer(x, x[:2]).sum(),
    "ratio": lambda x: x / (1 + x[0] ** 2) + (4 + jnp.sin(x)) ** -2 + jax.lax.rsqrt(1 + x * x),
    "waves": lambda x: jnp.sin(3 * x) * jnp.cos(x[::-1]) + jnp.tan(jnp.tanh(x)),
    "growth": lambda x: jnp.exp(x) - jnp.log1p(x**2) + jnp.expm1(-x) + (1 + x**2) ** 0.3,
    "sigmoids": lambda x: jax.nn.sigmoid(9 * x) + jnp.arctan(x) + jax.nn.softplus(x),
    "kinks": lambda x: jnp.abs(x) - jnp.max(x) + jnp.min(x[:2]) + jnp.clip(x, -0.2, 0.7),
    "relu": lambda x: jax.nn.relu(MATRIX @ x) + jax.lax.clamp(-0.3, x, 0.4),
    "jumps": lambda x: jnp.where((x > 0.3) & ~(x[0] >= x[1]) | jnp.all(x < 0), x**2, -x) + (x <= 0),
    "steps": lambda x: jnp.floor(x) + jnp.ceil(2 * x) + jnp.sign(x) + jnp.round(x),
    "clock": lambda x: jnp.append((x + 7) % 1.5, jnp.fmod(x, 0.7)),
    "table": lambda x: jnp.interp(x, np.array([-1, 0, 0.2, 1.0]), np.array([1, -2, 3, 0.5])),
    "moves": lambda x: jnp.cumsum(x.at[1].set(2.0).at[0].add(x[2]))[np.array([2, 0])],
    "no limit": lambda x: jnp.where(x[0] > 0, jnp.inf, x[1]),
}


def pieces(size, count=400):
    rng = np.random.default_rng(0)
    sizes = size * 10 ** rng.uniform(-1, 0, (count, 1))
    middle, slope, bend = rng.normal(size=(3, count, 3))
    error = rng.random((count, 3)) * sizes**3 * (rng.random((count, 1)) < 0.5)
    return middle, slope * sizes, bend * sizes**2, error


def judged(function, size):
    """The bounds, and the least and the most among the samples."""

    def flat(x):
        return jnp.ravel(function(x))

    @jax.vmap
    def both(middle, slope, bend, error):
        s = jnp.linspace(-1, 1, 201)[:, None]
        off = error[None] * jnp.sign(jax.random.normal(jax.random.key(0), (201, 3)))
        values = jax.vmap(flat)(middle[None] + s * slope[None] + s**2 * bend[None] + off)
        model = bounded(flat, Taylor.of(middle, slope, bend, error))
        parabola = model.middle[None] + s * model.slope[None] + s**2 * model.bend[None]
        strays = jnp.max(jnp.abs(values - parabola), axis=0) - model.error
        return *model.range(), model.dips_to(), values.min(0), values.max(0), strays

    return map(
        np.asarray, jax.jit(both)(*map(np.concatenate, zip(*map(pieces, size), strict=True)))
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_model_encloses_its_function_and_is_tight_on_a_short_piece(name):
    assert why_sampled(FUNCTIONS[name], jnp.zeros(3)) is None
    low, high, dip, least, most, strays = judged(FUNCTIONS[name], (1.0, 0.01))
    assert not np.any(low > least + 1e-11) and not np.any(high < most - 1e-11)
    assert not np.any(strays > 1e-11) and not np.any(dip[400:] < least[400:] - 1e-7)
    known = np.isfinite(least[400:])
    assert np.quantile(least[400:][known] - low[400:][known], 0.9) < 2e-4


def test_the_speed_of_a_brake_is_exact_down_to_rest():
    half = jnp.array([3.0, -4.0]) / 2
    low, high = bounded(
        lambda v: jnp.linalg.norm(v)[None], Taylor.of(half, -half, *[0 * half] * 2)
    ).range()
    assert abs(low[0]) < 1e-12 and abs(high[0] - 5) < 1e-12


@pytest.mark.parametrize("function", [jnp.sqrt, jnp.log, lambda x: 1 / x, lambda x: x * np.nan])
def test_a_piece_on_which_it_is_undefined_has_no_bound(function):
    piece = Taylor.of(*jnp.array([[0.5], [1.0], [0.0], [0.0]]))
    assert np.isnan(bounded(lambda x: jnp.maximum(function(x), 1.0), piece).range()[0])


def test_an_operation_with_no_rule_is_sampled_and_named():
    def bearing(x):
        return jnp.arctan2(x[0], 3 + x[1] ** 2)

    assert why_sampled(bearing, jnp.zeros(3)) == "atan2"
    low, _, _, least, _, _ = judged(bearing, (0.1,))
    assert np.all(low <= least + 1e-5) and np.all(low > least - 1e-2)
