"""The command line, in real processes. They share one compilation cache."""

import json
import os
import socket
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
import pytest

import cbfjax as cj

ROOT = Path(__file__).parents[1]
TEXT = (ROOT / "tests/formats/version_1/scenario.toml").read_text()
JOB = "run", "case.toml", "--json", "--runs"


@pytest.fixture
def cli(tmp_path, tmp_path_factory):
    (tmp_path / "case.toml").write_text(TEXT)
    cache, started = tmp_path_factory.getbasetemp() / "cache", []
    # Importing JAX sets this one, which a user's shell does not have.
    inherited = {name: value for name, value in os.environ.items() if "TF_CPP" not in name}

    def start(*args, devices=1, wait=True):
        environment = {"XDG_CACHE_HOME": cache, "JAX_NUM_CPU_DEVICES": devices, "PYTHONPATH": ROOT}
        process = subprocess.Popen(
            [sys.executable, "-m", "cbfjax", *map(str, args)],
            cwd=tmp_path,
            env=inherited | {name: str(value) for name, value in environment.items()},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return finish(process) if wait else process

    yield start
    for process in started:
        process.kill()


def finish(process):
    out, error = process.communicate(timeout=400)
    assert "Traceback" not in error and "cpu_aot_loader" not in error, error
    return subprocess.CompletedProcess(process.args, process.returncode, out, error)


def wait_for(path, process):
    deadline = time.monotonic() + 300
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def two_hosts(cli, *args):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2
    return [cli(*args, *hosts, "--process-id", rank, wait=False) for rank in (0, 1)]


def test_help_list_and_new_need_no_jax(cli, tmp_path):
    program = "import sys, cbfjax._cli as c; c.main(['list']); assert 'jax' not in sys.modules"
    program += "; sys.modules['jax'] = None; c.main(['--help'])"
    text = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    assert "corridor" in text and "Exit status" in text
    assert (
        cli("new", "mine.toml").returncode == 0
        and "[region]" in (tmp_path / "mine.toml").read_text()
    )
    assert cli("new", "case.toml").returncode == 2 and (tmp_path / "case.toml").read_text() == TEXT


def test_bad_input_exits_with_2(cli, tmp_path):
    (tmp_path / "typo.toml").write_text(TEXT.replace("epsilon", "epsilom"))
    for args, message in (
        (["run", "typo.toml", "--json"], "filter.epsilom"),
        (["certify", "corridr"], "Did you mean 'corridor'"),
        (["run", "arm", "--runs", "0"], "whole number"),
    ):
        result = cli(*args)
        assert (result.returncode, result.stdout) == (2, "") and message in result.stderr


def test_a_safe_scenario_with_its_report(cli, tmp_path):
    text = (ROOT / "cbfjax/_bundled/corridor.toml").read_text()
    (tmp_path / "a<b>&c.toml").write_text(text + "# </pre><script>alert(1)</script>\n")
    result = cli("run", "a<b>&c.toml", "--runs", 64, "--out", "out")
    assert result.returncode == 0 and "No violation and no failure in 64 runs" in result.stdout
    assert "64 of 64 runs leave the region" in result.stdout and "64/64" in result.stderr
    page = (tmp_path / "out/report.html").read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == 3 == page.count("src=")
    assert "The certificate is proved" in page and "--seed 0" in page
    certificate = cli("certify", "a<b>&c.toml", "--json", "--out", "out")
    assert certificate.returncode == 0 and json.loads(certificate.stdout)["verdict"] == "proved"


@pytest.mark.slow
def test_a_second_command_loads_its_programs_and_takes_new_numbers(cli, tmp_path, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp() / "cache/cbfjax/results"
    first, kept = cli(*JOB, 200).stdout, set(folder.iterdir())
    assert cli(*JOB, 200).stdout == first and json.loads(first)["violations"] > 0
    (tmp_path / "case.toml").write_text(TEXT.replace("disturbance = 2.5", "disturbance = 0.01"))
    calm, case = json.loads(cli(*JOB, 200).stdout), cj.load_scenario(tmp_path / "case.toml")
    key = jax.random.key(case.seed)
    afresh = cj.evaluate(case.filter, case.policy, key=key, runs=200, **case.options)
    assert calm["violations"] == afresh.violations != json.loads(first)["violations"]
    assert calm["min_margin"] == pytest.approx(afresh.min_margin, abs=1e-9)
    assert len(kept) >= 2 and set(folder.iterdir()) == kept


@pytest.mark.slow
def test_adaptive_steps_run_a_second_time(cli, tmp_path):
    text = (ROOT / "cbfjax/_bundled/arm.toml").read_text().replace("step = 0.005", "chunk = 4")
    (tmp_path / "case.toml").write_text(text.replace("t1 = 10.0", "t1 = 0.2"))
    first, second = cli(*JOB, 4), cli(*JOB, 4)
    assert first.stdout == second.stdout and json.loads(first.stdout)["runs"] == 4


@pytest.mark.slow
def test_a_solver_that_is_cut_off_fails_the_run(cli, tmp_path):
    text = TEXT.replace("dt = 0.05", "dt = 0.05\nmax_iterations = 0").replace(
        "disturbance = 2.5", ""
    )
    (tmp_path / "case.toml").write_text(text.replace("spread = { mass = 0.1 }", ""))
    result = cli(*JOB, 64)
    counts = json.loads(result.stdout)
    assert result.returncode == 1 and counts["violations"] == 0
    assert counts["failures"] == counts["solver_failures"] == 64 and counts["upper_bound"] == 1


@pytest.mark.slow
def test_devices_and_hosts_give_the_same_counts(cli):
    alone = json.loads(cli(*JOB, 1000).stdout)
    assert 0 < alone["violations"] < 1000
    leader, follower = map(finish, two_hosts(cli, *JOB, 1000))
    assert follower.stdout == "" and leader.returncode == follower.returncode == 1
    for text in leader.stdout, cli(*JOB, 1000, devices=4).stdout:
        # A sharded program is compiled apart, so its floats may differ by rounding.
        assert json.loads(text, parse_float=lambda x: pytest.approx(float(x), abs=1e-12)) == alone


@pytest.mark.slow
def test_a_killed_job_resumes_and_another_is_refused(cli, tmp_path):
    job = *JOB, 30_000, "--per-run", "npz", "--out"
    process = cli(*job, "killed", wait=False)
    wait_for(tmp_path / "killed/progress.json", process)
    process.kill()
    process.wait()
    assert json.loads((tmp_path / "killed/progress.json").read_text())["runs"] < 30_000
    assert json.loads(cli(*job, "killed").stdout) == json.loads(cli(*job, "whole").stdout)
    killed, whole = (np.load(tmp_path / name / "runs.npz") for name in ("killed", "whole"))
    assert all(np.array_equal(killed[name], whole[name]) for name in whole)

    before = (tmp_path / "whole/result.json").read_bytes()
    (tmp_path / "case.toml").write_text(TEXT.replace("gamma = 2.0", "gamma = 1.9"))
    refused = cli(*job, "whole")
    assert refused.returncode == 2 and "different scenario" in refused.stderr
    assert (tmp_path / "whole/result.json").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("dies", [0, 1])
def test_if_one_host_dies_the_other_ends_with_an_error(cli, tmp_path, dies):
    processes = two_hosts(cli, *JOB, 10**8, "--out", "out")
    wait_for(tmp_path / "out/progress.json", processes[0])
    processes[dies].kill()
    survivor = finish(processes[1 - dies])
    assert survivor.returncode != 0 and survivor.stdout == ""


@pytest.mark.slow
def test_the_other_commands(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        TEXT + "[tune]\nsteps = 5\nbatch = 4\nt1 = 1.0\nmargin = 1.0\nclearance = 0.2\n"
    )
    worst = json.loads(cli(*JOB, 64).stdout)["worst"][0]
    replayed = cli("replay", "case.toml", worst["index"], "--json")
    assert replayed.returncode == 1 and json.loads(replayed.stdout)["min_margin"] == worst["margin"]
    swept = json.loads(cli("sweep", "case.toml", "disturbance", 0, 9, "--json").stdout)["results"]
    assert swept[0]["violations"] < swept[1]["violations"]
    assert "an unsafe run" in cli("falsify", "case.toml").stdout
    assert "held-out loss" in cli("tune", "case.toml", "--out", "out").stdout
    assert {"filter.json", "tuning.png", "tuning.json"} <= set(os.listdir(tmp_path / "out"))
    assert cli("certify", "cart_pole").returncode == 1


@pytest.mark.slow
def test_new_writes_a_scenario_for_a_robot_file(cli, tmp_path):
    (tmp_path / "slider.xml").write_text(
        '<mujoco><worldbody><body><joint name="x" type="slide" range="0 1"/><geom size="0.1"/>'
        "</body></worldbody></mujoco>"
    )
    assert cli("new", "--robot", "slider.xml").returncode == 0
    assert "a guess" in (tmp_path / "slider.toml").read_text()
    result = json.loads(cli("run", "slider.toml", "--json").stdout)
    assert result["unsafe"] == 0 and result["unfiltered"]["position_violations"] > 0
    for args in ["--robot", "slider.xml"], ["--robot", "absent.urdf"], []:
        assert cli("new", *args).returncode == 2


@pytest.mark.slow
def test_each_command_takes_a_fleet_or_says_why_not(cli, tmp_path):
    replayed = json.loads(cli("replay", "fleet", 0, "--json", "--out", "out").stdout)
    xs = np.array(replayed["xs"])
    assert replayed["safe"] and replayed["version"] == 2 and 0 < replayed["min_clearance"] < 0.1
    np.testing.assert_allclose(xs[-1, :, :2], -xs[0, :, :2], atol=0.1)
    swept = json.loads(cli("sweep", "fleet", "epsilon", 0.1, "--json").stdout)
    assert swept["version"] == 2 and swept["results"][0]["unsafe"] == 0
    assert "Of one robot" in cli("certify", "fleet").stdout
    for command in "tune", "falsify":
        refused = cli(command, "fleet")
        assert refused.returncode == 2 and "fleet" in refused.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("name", "runs"), [("crowd", 128), ("panda_table", 8)])
def test_bundled_scenarios_with_a_body_touch_nothing(cli, name, runs):
    if name == "panda_table":
        try:
            metadata.distribution("example-robot-data")
        except metadata.PackageNotFoundError:
            pytest.skip("example-robot-data is not installed")
    result = json.loads(cli("run", name, "--runs", runs, "--json").stdout)
    assert result["unsafe"] == 0 < result["unfiltered"]["contact_violations"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cruise", "docking"])
def test_a_copy_of_a_scenario_with_a_state_brings_its_code_and_is_safe(cli, name):
    assert cli("new", "mine.toml", "--like", name).returncode == 0
    result = json.loads(cli("run", "mine.toml", "--runs", 16, "--json").stdout)
    assert result["unsafe"] == result["obstructions"] == 0
    assert result["min_clearance"] < 0.1 and result["unfiltered"]["contact_violations"] == 16


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arm", "drone", "panda", "sprung_load", "wind"])
def test_bundled_scenarios_are_safe(cli, name):
    result = cli("run", name, "--runs", 32, "--json")
    assert result.returncode == 0 and json.loads(result.stdout)["unfiltered"]["position_violations"]
