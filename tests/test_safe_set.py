import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ks_2samp

import cbfjax as cj
from benchmarks import reference
from benchmarks.cases import ell, hexagon

WEDGE = cj.Polytope([[1, 1], [-1, 2], [0, -1]], [0.5, 0.7, 0.4])


def paper_barrier(safe_set, xs):
    level = np.max(
        [(xs @ w.T + b).min(axis=1) for w, b in reference.cell_barriers(safe_set)], axis=0
    )
    v = xs[:, xs.shape[1] // 2 :]
    if isinstance(safe_set.velocity, cj.Ball):
        return np.minimum(level, float(safe_set.velocity.radius) - np.linalg.norm(v, axis=1))
    c, d = reference.limit_rows(safe_set.velocity, v.shape[1])
    return np.minimum(
        level, ((d - v @ c.T) / np.linalg.norm(c, axis=1)).min(axis=1, initial=np.inf)
    )


@pytest.mark.parametrize(
    ("region", "velocity", "fastest"),
    [
        (hexagon, None, 6.3),
        (ell, None, 4),
        (ell, cj.Ball(0.7), 0.7),
        (ell, cj.Box([-0.5, -np.inf], [3, 0.2]), 4),
        (ell, WEDGE, 1.6),
        (lambda: cj.Region.box([0], [1]) | cj.Region.box([0.5], [3]), None, 3),
    ],
)
def test_barrier_and_uniform_samples_against_plain_rejection(region, velocity, fastest):
    safe_set = cj.SafeSet(region(), 1.0, 0.1, velocity)
    (lower, upper), n = safe_set.region.bounds, safe_set.region.dim
    low, high = np.r_[lower, [-fastest] * n], np.r_[upper, [fastest] * n]
    anywhere = np.random.default_rng(0).uniform(low, high, (300_000, 2 * n))
    levels = paper_barrier(safe_set, anywhere)
    np.testing.assert_allclose(jax.vmap(safe_set.barrier)(anywhere[:500]), levels[:500], atol=1e-12)
    drawn, kept = np.array(safe_set.sample(jax.random.key(0), 8000)), anywhere[levels >= 0]
    assert paper_barrier(safe_set, drawn).min() >= -1e-12
    for direction in np.r_[np.eye(2 * n), np.random.default_rng(1).normal(size=(4, 2 * n))]:
        assert ks_2samp(drawn @ direction, kept @ direction).pvalue > 1e-3


def test_a_state_depends_only_on_the_key_and_its_index():
    safe_set, key = cj.SafeSet(ell()), jax.random.key(3)
    np.testing.assert_allclose(safe_set.sample(key, 5), safe_set.sample(key, 100)[:5], rtol=1e-13)


@pytest.mark.parametrize("region", [ell, lambda: cj.Region.box([0] * 12, [1] * 12)])
def test_sampling_under_jit_and_in_many_dimensions(region):
    safe_set = cj.SafeSet(region())
    states = jax.jit(lambda s, key: s.sample(key, 50))(safe_set, jax.random.key(0))
    assert paper_barrier(safe_set, np.array(states)).min() >= 0


def test_an_empty_safe_set_cannot_be_sampled():
    with pytest.raises(ValueError, match="lower epsilon or raise gamma"):
        cj.SafeSet(ell(), 1.0, 0.6).sample(jax.random.key(0), 5)


def test_a_nan_is_not_safe():
    assert not cj.SafeSet(ell()).barrier(jnp.array([1, 0.5, jnp.nan, 0])) >= 0
