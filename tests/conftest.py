import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import cbfjax as cj

# The workers keep every core busy, so splitting a program to compile it in parallel only adds work.
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows.
    whole = "--xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {whole}".strip()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000, 10, 1000)  # A full collection searches every traced program, for seconds.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Most of the time goes on compiling, so the workers and later runs share what they compile."""
    if hasattr(config, "cache") and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def _patched_code_keeps_nothing(request):
    """Designs and steps are kept by the package's source, in which a patch does not show."""
    if "monkeypatch" in request.fixturenames and request.path.name != "test_memo.py":
        request.getfixturevalue("monkeypatch").setattr("cbfjax._memo._results_folder", lambda: None)


@pytest.fixture(scope="session")
def shared_data():
    """Public files that other people made, read in place."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data is not beside this checkout")
    return folder


@pytest.fixture(params=["ActiveSet", pytest.param("Qpax", marks=pytest.mark.slow)])
def solver(request):
    """Qpax takes long to compile."""
    return getattr(cj.solvers, request.param)()


@pytest.fixture(scope="session")
def batched():
    """`batched(filt, xs, u_noms)`, compiled once for each structure of filter."""
    return jax.jit(lambda filt, xs, u_noms: jax.vmap(filt)(xs, u_noms))
