"""What one command keeps for the next, and what it must not."""

import functools
import os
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
    return cj.design(point, line, inputs=cj.Ball(most), dt=0.1, rule="bounded")


def test_a_design_is_kept_by_its_numbers_and_made_again_if_damaged(folder):
    first = designed(2.0)
    kept = max(folder.iterdir(), key=lambda path: path.stat().st_size)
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


@pytest.mark.parametrize("name", ["crowd", "warehouse", "wind"])
def test_every_number_of_a_filter_is_in_its_key(folder, name):
    leaves, structure = jax.tree.flatten(cj.load_scenario(name).filter)
    changed = [
        [
            np.where(np.isfinite(leaf), leaf + 1, 0) if i == k else leaf
            for i, leaf in enumerate(leaves)
        ]
        for k in range(len(leaves))
        if np.size(leaves[k])
    ]
    keys = [entry_for(structure.unflatten(map(jnp.asarray, one))) for one in (leaves, *changed)]
    assert None not in keys and len(set(keys)) == len(keys) > 10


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

    monkeypatch.setattr(_memo, "_entry_in", lambda *_: _memo.Entry(folder / "noisy"))
    for _ in range(2):
        with pytest.warns(UserWarning, match="left out"):
            assert remembered(noisy) == 1


@pytest.mark.parametrize(("limit", "most"), [("_MOST_FILES", 2), ("_MOST_BYTES", 2500)])
def test_the_oldest_entries_make_room(folder, monkeypatch, limit, most):
    monkeypatch.setattr(_memo, limit, most)
    for number in range(4):
        entry_for(number).write(bytes(1000))
        os.utime(entry_for(number).path, (number, number))
    assert [entry_for(number).read() is not None for number in range(4)] == [0, 0, 1, 1]


def test_a_program_in_python_keeps_no_runs():
    assert entry_for(1) is None


def among(centre, most=2.0, body=None):
    """A step for a point beside one ball."""
    avoid = cj.constraints.Avoid(body or cj.Body.ball(0.1), cj.Obstacles([[centre, 0.0]], 0.2))
    point, room = cj.systems.DoubleIntegrator(2), cj.Region.box([-3, -3], [3, 3])
    filt = cj.design(point, room, inputs=cj.Ball(most), dt=0.05, constraints=[avoid])
    return filt, cj.compile(filt)


def test_a_moved_obstacle_or_a_changed_limit_makes_no_new_step(folder, monkeypatch):
    x, u = np.array([0, 0, 1.0, 0]), np.array([9.0, 0])
    first = among(2.0)[1](x, u)
    monkeypatch.setattr("cbfjax._compile.generated.c_body", None)
    monkeypatch.setattr("cbfjax._codegen.library.tempfile", None)
    (moved, by_moved), (weaker, by_weaker) = among(0.6), among(2.0, most=1.0)
    assert first.u[0] == pytest.approx(2) and by_weaker(x, u).u[0] == pytest.approx(1)
    assert by_moved(x, u).u[0] < 0 and by_moved(x, u).clearance < 0.05
    np.testing.assert_allclose(by_moved(x, u).u, moved(x, u).u, atol=1e-9)
    assert jax.tree.structure(among(0.6)[0]) == jax.tree.structure(weaker)  # It was read again.


SHIFT = 0.0


@pytest.mark.slow
def test_a_changed_closure_or_constant_is_never_stale(folder, monkeypatch):
    def clearance(shift):
        def centres(q):
            return q[None] + np.array([[shift + SHIFT, 0]])

        body = cj.Body(centres, 0.1, curvature=0.0)
        return among(2.0, body=body)[1](np.zeros(4), np.zeros(2)).clearance

    assert [clearance(0.0), clearance(0.5)] == pytest.approx([1.7, 1.2])
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert clearance(0.0) == pytest.approx(0.7)


@pytest.mark.slow
def test_a_changed_mesh_is_never_stale(folder, tmp_path):
    (tmp_path / "r.urdf").write_text("""<robot name="r"><link name="a"/><link name="b"><collision>
      <geometry><mesh filename="b.obj"/></geometry></collision></link>
      <joint name="j" type="prismatic"><parent link="a"/><child link="b"/>
        <limit lower="-1" upper="1" velocity="1" effort="1"/></joint></robot>""")

    def clearance(size):
        corners = "".join(f"v {x} {y} {z}\n" for x, y, z in size * np.eye(4)[:, :3])
        (tmp_path / "b.obj").write_text(corners + "f 1 2 3\nf 1 2 4\nf 1 3 4\nf 2 3 4\n")
        robot = cj.systems.from_urdf(tmp_path / "r.urdf", dynamics=False).with_body(1)
        avoid = cj.constraints.Avoid(robot.body, cj.Obstacles([[2.0, 0, 0]], 0.0))
        filt = cj.design(robot, robot.region, inputs=cj.Ball(2.0), dt=0.05, constraints=[avoid])
        return cj.compile(filt)([0.0, 0.0], [0.0]).clearance

    small, large = clearance(0.1), clearance(0.4)
    assert 1.85 < small <= 1.9 and 1.5 < large <= 1.6 and clearance(0.1) == small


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
