"""Exported filters, built strictly and called as a C user would."""

import ctypes
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbfjax as cj
from benchmarks.cases import arm_filter, ell, point_filter
from benchmarks.exported import SANITISED, STRICT, hostile_calls
from cbfjax._cli import main

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([-3, -3], [3, 3])


def rail():
    return point_filter(cj.Region.box([0], [1]), 2.0, 0.05, inputs=cj.Box(-4, 4), dt=0.02)


def checked(folder, name="guard", flags=SANITISED):
    command = ["cc", *STRICT, *flags, f"{name}.c", f"{name}_check.c", "-lm", "-o", "check"]
    subprocess.run(command, cwd=folder, check=True)
    return subprocess.run(folder / "check", capture_output=True, text=True)


def assert_passes(folder, name="guard", flags=SANITISED):
    done = checked(folder, name, flags)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"(\d+) of \1 calls agree", done.stdout)[1]) >= 40


def library(files):
    built = files.source.with_suffix(".so")
    subprocess.run(
        ["cc", *STRICT, "-O1", "-shared", "-fPIC", files.source, "-o", built], check=True
    )
    return ctypes.CDLL(built)


def at(array):
    return ctypes.c_void_p(array.ctypes.data)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    filt = point_filter(ell(), inputs=cj.Box(-9, 9), dt=0.05)
    return filt, cj.export_c(filt, tmp_path_factory.mktemp("plain") / "new")


def test_it_gives_jaxs_answers_and_statuses_on_hostile_calls(plain, batched):
    filt, files = plain
    step, (xs, u_noms) = library(files).guard_step, hostile_calls(filt, 2000)
    us, expected = np.zeros_like(u_noms), batched(filt, xs, u_noms)
    statuses = [step(*map(at, row)) for row in zip(xs, u_noms, us, strict=True)]
    assert statuses == expected.status.tolist() and {0, 1, 4} <= set(statuses)
    np.testing.assert_allclose(us, expected.u, rtol=1e-9, atol=1e-9)
    for x, u, apart in zip(xs, u_noms, us, strict=True):  # u may be the memory of u_nom
        step(at(x), at(u), at(u))
        assert u.tolist() == apart.tolist()


def test_the_checker_passes_and_can_fail(plain, tmp_path):
    folder = shutil.copytree(plain[1].source.parent, tmp_path / "copy")
    assert_passes(folder)
    (folder / "guard.c").write_text(plain[1].source.read_text().replace("9.0", "9.000001"))
    done = checked(folder, flags=())
    assert done.returncode == 1 and "differs" in done.stdout


def test_it_needs_only_math_has_no_state_and_keeps_to_its_stack(plain, tmp_path):
    files, build = plain[1], ["cc", "-c", "-fno-stack-protector", "-o", tmp_path / "guard.o"]
    subprocess.run([*build, "-O1", "-fstack-usage", files.source], check=True)
    used = [line.split("\t") for line in (tmp_path / "guard.su").read_text().splitlines()]
    assert sum(int(size) for _, size, _ in used) <= files.stack_bytes < 20_000
    symbols = subprocess.check_output(["nm", tmp_path / "guard.o"], text=True)
    for kind, symbol in re.findall(r"(\w) _?(\S+)$", symbols, re.M):
        assert kind in "TtRrs" or symbol in ("sqrt", "floor", "GLOBAL_OFFSET_TABLE_")
    assert "for (;;)" not in files.source.read_text() and "while" not in files.source.read_text()
    assert f"verdict: {cj.certify(plain[0]).verdict}" in files.header.read_text()
    fast = subprocess.run([*build, "-ffast-math", files.source], capture_output=True, text=True)
    assert fast.returncode and "must see NaN" in fast.stderr
    if shutil.which("c++"):
        (tmp_path / "user.cpp").write_text(
            f'#include "{files.header}"\n'
            "int main() { double x[GUARD_STATE_COUNT] = {9}, u[2] = {};"
            "return guard_step(x, u, u) != GUARD_OUTSIDE; }"
        )
        subprocess.run(["c++", "-Werror", "user.cpp", "guard.o"], cwd=tmp_path, check=True)
        subprocess.run(tmp_path / "a.out", check=True)


@pytest.mark.slow
def test_obstacles_pending_inputs_float32_and_a_name_that_would_be_code(tmp_path):
    name = "hand */ int broken( /* ??/\n\\"
    body = cj.Body(lambda q: q[None], 0.1, curvature=0.0, names=[name])
    safe_set = cj.SafeSet(ROOM, 2.0, 0.05, constraints=[cj.constraints.Avoid(body)])
    filt, sent = cj.SafetyFilter(POINT, safe_set, dt=0.05), np.ones((1, 2), np.float32)
    seen = cj.Obstacles([[1.05, 0.1]], 0.3).padded(2)
    files = cj.export_c(filt, tmp_path, "rover", dtype="float32", obstacles=seen, pending=sent)
    assert "hand" in files.header.read_text() and "double" not in files.source.read_text()
    assert_passes(tmp_path, "rover", ["-Wdouble-promotion"])
    x, u_nom, u = np.float32([0, 0, 1, 0]), np.float32([9, 0]), np.zeros(2, np.float32)
    struct = np.concatenate(jax.tree.leaves(seen), axis=None, dtype=np.float32)
    step = library(files).rover_step
    assert step(*map(at, (x, u_nom, sent, struct, u))) == 0 and u[0] < 1
    nothing = 0 * struct
    assert step(*map(at, (x, u_nom, sent, nothing, u))) == 0 and u[0] > 2
    nothing[[0, -2]] = np.nan, 1
    assert step(*map(at, (x, u_nom, sent, nothing, u))) == cj.Status.NOT_FINITE


@pytest.mark.slow
def test_a_setpoint_filter_arrives_and_stops_at_the_wall(tmp_path):
    limits = dict(inputs=cj.Box(-4, 4), velocity=cj.Box(-1, 1), dt=0.02, rule="bounded")
    filt = cj.design(cj.systems.DoubleIntegrator(1), cj.Region.box([0], [1]), **limits)
    files = cj.export_c(guard := cj.SetpointFilter(filt, jerk=100.0), tmp_path)
    assert_passes(tmp_path)
    built, x, u = library(files), np.array([0.5, 0.1]), np.zeros(1)
    built.guard_start(at(x), at(state := np.zeros(guard.start(x).shape)))
    assert state == pytest.approx(np.asarray(guard.start(x)))
    half, step = ctypes.c_double(0.5), cj.compile(guard)
    for goal, least, most in (0.2, 0.2 - 1e-9, 0.2 + 1e-9), (3.0, 0.98, 1):
        for wanted in np.full((300, 1), goal):
            expected = step(state, position=wanted, speed=0.5)
            assert not built.guard_position(at(state), at(wanted), half, at(x), at(u), at(state))
            assert abs(x[1]) <= 0.5 + 1e-9 and state == pytest.approx(expected.state, abs=1e-9)
        assert least < x[0] < most and abs(x[1]) < 1e-9
    with pytest.raises(ValueError, match="from 0 to 1"):
        step(state, position=wanted, speed=2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fleet", "qpax"])
def test_other_kinds(kind, tmp_path):
    if kind == "fleet":
        cj.export_c(cj.Fleet(point_filter(ROOM, dt=0.05), 0.2), tmp_path, robots=3)
    else:
        cj.export_c(arm_filter(solver=cj.solvers.Qpax()), tmp_path)
    assert_passes(tmp_path, flags=())


@pytest.mark.slow
def test_a_field_and_a_lag(tmp_path):
    avoid, world = cj.constraints.Avoid(cj.Body.ball(0.1)), cj.Uncertainty(lag=0.1)
    limits = dict(inputs=cj.Box(-3, 3), velocity=cj.Box(-1, 1), dt=0.05)
    filt = cj.design(POINT, ROOM, **limits, constraints=[avoid], uncertainty=world)
    seen = cj.Obstacles.occupancy(np.eye(61, dtype=bool), [-3, -3], 0.1)
    files = cj.export_c(filt, tmp_path, obstacles=seen)
    assert "double *next_acting" in files.header.read_text() and files.stack_bytes < 8 * 61**2
    assert_passes(tmp_path, flags=())


def test_bad_requests_are_refused_and_nothing_is_written(tmp_path):
    def drift(x):
        return jnp.linalg.eigvalsh(x[None, :1])

    odd = cj.systems.from_functions(drift, lambda x: jnp.eye(1), 1, 1)
    (tmp_path / "mine.c").write_text("int mine;")
    for filt, options, message in [
        (cj.SafetyFilter(odd, rail().safe_set), {}, "operation eigh .*test_export.py"),
        (rail(), {"name": "../a"}, "name must be"),
        (rail(), {"name": "a\n"}, "name must be"),
        (rail(), {"name": "math"}, "math.h of its own"),
        (rail(), {"name": "mine"}, "not from an export"),
        (rail(), {"dtype": "half"}, "dtype must be"),
        (rail(), {"obstacles": cj.Obstacles([[0.0]], 1.0)}, "no body"),
        (cj.Fleet(rail(), 0.1), {}, "robots="),
        (ROOM, {}, "must be a SafetyFilter"),
    ]:
        with pytest.raises(ValueError, match=message):
            cj.export_c(filt, tmp_path, **options)
    with pytest.raises(ValueError, match="outside of jit"):
        jax.eval_shape(lambda filt: cj.export_c(filt, tmp_path), rail())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["int mine;"]


def test_the_command_exports_a_saved_filter(plain, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("cbfjax._cli.setup._cache_compilations", lambda: None)
    cj.save_filter(plain[0], saved := tmp_path / "filter.json")
    status = main(["export", str(saved), "--out", str(tmp_path)])
    assert status == (plain[1].certificate.verdict == "refuted")
    assert (tmp_path / "guard.c").read_text() == plain[1].source.read_text()
    assert "guard_check.c -lm" in capsys.readouterr().out
    assert main(["export", str(saved), "--out", str(saved)]) == 2
