"""What one command keeps for the next, and what it must not."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from cbfjax import _memo
from cbfjax._memo import entry_for, remembered, remembering


@pytest.fixture
def folder(tmp_path, monkeypatch):
    tmp_path.chmod(0o700)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with remembering():
        yield tmp_path / "cbfjax/results"


def drift(x):
    return -x[1:]


class Mine(cj.Box):
    pass


def designed(most):
    point, line = cj.systems.DoubleIntegrator(1), cj.Region.box([0], [5])
    return remembered(cj.design, point, line, inputs=cj.Ball(most), dt=0.1, rule="bounded")


def test_a_design_is_kept_by_its_numbers_and_made_again_if_damaged(folder):
    first = designed(2.0)
    [kept] = folder.iterdir()
    written = kept.stat().st_mtime_ns
    jax.tree.map(np.testing.assert_array_equal, designed(2.0), first)
    assert kept.stat().st_mtime_ns == written
    kept.write_bytes(kept.read_bytes()[:-40])
    jax.tree.map(np.testing.assert_array_equal, designed(2.0), first)
    assert designed(3.0).safe_set.braking.radius > first.safe_set.braking.radius


@pytest.mark.parametrize(
    "make",
    [
        lambda: drift,
        lambda: lambda x: x,
        lambda: jax.jit(drift),
        lambda: functools.partial(jnp.vectorize, drift),
        lambda: functools.wraps(jnp.sin)(lambda x: x),
        lambda: Mine(-1, 1),
        lambda: cj.systems.from_functions(drift, lambda x: jnp.eye(1), 1, 1),
    ],
)
def test_nothing_is_kept_that_holds_a_users_code(folder, make):
    assert entry_for(cj.Box(-1, 1)) and entry_for(jax.tree.structure(cj.Box(-1, 1)))
    assert entry_for(make()) is None


def test_a_users_policy_is_seen_in_the_structure_of_a_program(folder):
    policy = cj._simulate.policy.as_policy(lambda t, x: x[:1])
    assert entry_for(jax.tree.structure(policy)) is None


def test_the_key_holds_the_source_the_settings_and_the_precision(folder, monkeypatch):
    entries = {entry_for(1)}
    with jax.enable_x64(False):
        entries.add(entry_for(1))
    monkeypatch.setenv("CBFJAX_C", "0")
    entries.add(entry_for(1))
    monkeypatch.setattr(_memo, "_installation", lambda: "a later release")
    assert len(entries | {entry_for(1)}) == 4


def test_a_file_in_the_key_counts_by_what_it_holds(folder, tmp_path):
    entries = {entry_for(mesh := tmp_path / "link.stl")}
    for content in b"one", b"two", b"one":
        mesh.write_bytes(content)
        entries.add(entry_for(mesh))
    assert len(entries) == 3 and None not in entries


def test_a_call_that_warns_does_so_every_time(folder, monkeypatch):
    def noisy():
        warnings.warn("a pair is left out", stacklevel=1)
        return 1

    monkeypatch.setattr(_memo, "entry_for", lambda *_: _memo.Entry(folder / "noisy"))
    for _ in range(2):
        with pytest.warns(UserWarning, match="left out"):
            assert remembered(noisy) == 1


def test_a_program_keeps_nothing():
    assert entry_for(1) is None


@pytest.mark.parametrize(
    "name", ["crowd", "warehouse", "wind", pytest.param("panda_table", marks=pytest.mark.slow)]
)
def test_a_kept_design_is_the_same_filter(folder, tmp_path, name):
    """A robot's second reading differs from its first in what it has cached, so there are three."""
    found, kept = [], []
    for _ in range(3):
        filt = cj.load_scenario(name).filter
        cj.save_filter(filt, tmp_path / "filter.json")
        x = jnp.full(filt.system.layout.size, 0.3)
        found.append(((tmp_path / "filter.json").read_text(), float(filt.safe_set.barrier(x))))
        kept.append({path: path.stat().st_mtime_ns for path in folder.iterdir()})
    assert found[0] == found[2] and kept[0] and kept[1] == kept[2]
