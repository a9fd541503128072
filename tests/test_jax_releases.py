"""Some releases of JAX are right in a small batch and wrong in a large one."""

import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from packaging.requirements import Requirement

import cbfjax as cj

ROWS, FEW = 32_768, 256
RANDOM = np.random.default_rng(0)
METRIC = RANDOM.normal(size=(3, 3))
# Too wide for the native loop, so that the whole batch goes through XLA's fusions.
LAYERS = [RANDOM.normal(size=shape) / 8 for shape in [(64, 6), (64, 64), (3, 64)]]


def energy(v):
    return jnp.sum((jnp.asarray(METRIC) @ v) ** 2)


def test_a_reduced_product_is_right_in_a_large_batch():
    rows = np.random.default_rng(1).normal(size=(ROWS, 3))
    np.testing.assert_allclose(jax.jit(jax.vmap(energy))(rows), ((rows @ METRIC.T) ** 2).sum(1))


def test_a_large_batch_of_a_learnt_model_agrees_with_small_ones(batched):
    def drift(x):
        hidden = x
        for weights in LAYERS:
            hidden = jnp.tanh(jnp.asarray(weights) @ hidden)
        return hidden - energy(x[3:]) * x[3:]

    system = cj.systems.from_functions(drift, lambda x: jnp.eye(3), 3, 3)
    filt = cj.SafetyFilter(system, cj.SafeSet(cj.Region.box([-1] * 3, [1] * 3), 2.0, 0.1))
    random = np.random.default_rng(2)
    xs, u_noms = random.uniform(-0.6, 0.6, (ROWS, 6)), 60 * random.normal(size=(ROWS, 3))
    large = batched(filt, xs, u_noms)
    parts = zip(xs.reshape(-1, FEW, 6), u_noms.reshape(-1, FEW, 3), strict=True)
    small = np.concatenate([batched(filt, *part).u for part in parts])
    assert large.ok.all() and np.mean(np.abs(small - u_noms).max(axis=1) > 0.1) > 0.1
    np.testing.assert_allclose(large.u, small, atol=1e-8)


@pytest.mark.parametrize("release", ["0.10.1", "0.10.2", "0.11.0", "0.11.1"])
def test_the_releases_that_are_not_installed_are_those_that_are_refused(monkeypatch, release):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    wanted = {one.name: one.specifier for one in map(Requirement, project["dependencies"])}
    assert wanted["jax"] == wanted["jaxlib"]
    monkeypatch.setattr(jaxlib, "__version__", release)
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    if release not in wanted["jax"]:
        with pytest.raises(ImportError, match=f"jaxlib {release} .* pip install"):
            cj.SafeSet(cj.Region.box([0], [1]))
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_experimental_ynn_fusion_type=")
    cj.SafeSet(cj.Region.box([0], [1]))
