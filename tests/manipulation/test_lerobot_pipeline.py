"""The step in LeRobot's own pipeline, robot class and recording loop, with mock servos."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import cbfjax as cj
from cbfjax._cli.arguments import build_parser
from cbfjax._cli.audit import audit
from cbfjax._scenario.sources import installed_file

processor = pytest.importorskip("lerobot.processor")
pytest.importorskip("scservo_sdk")

from benchmarks import mock_so101 as mock  # noqa: E402
from cbfjax.lerobot import SafetyStep  # noqa: E402

pytestmark = pytest.mark.slow
ROLL_LIMIT = 2.84121  # rad, in the URDF
HALF_OPEN = [0, 0, 0, 0, 0, mock.CLOSED + 0.96]


@pytest.fixture(scope="module")
def filt():
    path = installed_file("example-robot-data:so_arm_description/urdf/so101.urdf")
    robot = cj.systems.from_urdf(path, dynamics=False)
    limits = dict(inputs=cj.Box(-30, 30), velocity=cj.Box(-4, 4))
    return cj.design(robot, robot.region, **limits, dt=1 / 30, rule="bounded")


def roll(to, count=40):
    """The wrist turns, and the rest stays."""
    share = np.minimum(np.arange(count) / 30, 1)
    return np.c_[np.zeros((count, 4)), to * (1 - np.cos(np.pi * share)) / 2, np.full(count, 50)]


def load(folder, **overrides):
    return processor.RobotProcessorPipeline.from_pretrained(
        folder, "guard.json", overrides={"SafetyStep": overrides}, **mock.CONVERTERS
    )


def drive(arm, pipeline, rows):
    for row in rows:
        action = {} if row is None else dict(zip(mock.KEYS, row, strict=True))
        arm.send_action(pipeline((action, arm.get_observation())))
    return np.array(arm.path)


@pytest.mark.parametrize(("units", "far"), [("degrees", 178), ("percent", 99)])
def test_a_saved_pipeline_stops_the_servo_at_its_limit_in_either_unit(filt, tmp_path, units, far):
    arm = mock.MockArm(tmp_path, degrees=units == "degrees")
    options = dict(fps=30, units=units, calibration=arm.calibration, realtime=False)
    made = mock.pipeline_of(SafetyStep(cj.SetpointFilter(filt), **options))
    made.save_pretrained(tmp_path)
    paths = []
    for pipeline in made, load(tmp_path), made:
        arm.put(np.zeros(6))
        pipeline.reset()
        paths.append(drive(arm, pipeline, roll(far, 60)))
        assert pipeline.steps[0].report.reasons == {"wrist_roll.pos": "limit of wrist_roll"}
    assert ROLL_LIMIT - 0.02 < paths[0][:, 4].max() < ROLL_LIMIT
    assert paths[0][-1, 5] == pytest.approx(HALF_OPEN[5], abs=0.003)
    np.testing.assert_array_equal(paths[0], paths[1])
    np.testing.assert_array_equal(paths[0], paths[2])


def test_a_saved_chunk_filter_plays_a_tensor(filt, tmp_path):
    import torch

    step = SafetyStep(cj.ChunkFilter(filt, 30), fps=30, units="degrees", realtime=False)
    mock.pipeline_of(step).save_pretrained(tmp_path)
    arm = mock.MockArm(tmp_path)
    arm.put(HALF_OPEN)
    path = drive(arm, load(tmp_path), [torch.tensor(roll(60), requires_grad=True).T, *[None] * 45])
    assert np.degrees(path[-1, 4]) == pytest.approx(60, abs=0.2)


def test_code_is_not_saved_and_must_be_given_again(filt, tmp_path):
    below = cj.constraints.State(lambda t, x, given: given - x[4])
    limits = dict(inputs=filt.inputs, velocity=filt.safe_set.velocity, dt=filt.dt)
    guard = cj.design(filt.system, filt.safe_set.region, **limits, constraints=[below])
    stop = [0.5]

    def sense(observation):
        return {"given": stop[0]}

    step = SafetyStep(guard, fps=30, units="degrees", sense=sense, realtime=False)
    mock.pipeline_of(step).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="saved with a function that senses"):
        load(tmp_path, guard=guard)
    with pytest.raises(ValueError, match="filter with your own code"):
        load(tmp_path, sense=sense)
    arm, pipeline = mock.MockArm(tmp_path), load(tmp_path, guard=guard, sense=sense)
    arm.put(HALF_OPEN)
    assert 0.4 < drive(arm, pipeline, roll(60))[:, 4].max() <= 0.5
    stop[0] = 2.0
    path = drive(arm, pipeline, [roll(60)[-1]] * 50)
    assert np.degrees(path[-1, 4]) == pytest.approx(60, abs=0.2)


def test_the_manual_runs(filt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cj.save_filter(cj.SetpointFilter(filt), "filter.json")
    scenario = 'version = 1\nfilter.file = "filter.json"\n'
    Path("so101.toml").write_text(scenario + 'policy = { kind = "hostile", acceleration = 5 }')
    avoid = cj.constraints.Avoid(cj.Body(lambda q: q[None, :3], [0.01], curvature=0.0))
    limits = dict(inputs=filt.inputs, velocity=filt.safe_set.velocity, dt=filt.dt)
    avoiding = cj.design(filt.system, filt.safe_set.region, **limits, constraints=[avoid])
    names = dict(robot=mock.MockArm(tmp_path), policy=dict, chunk=roll(60), avoiding=avoiding)
    page = (Path(__file__).parents[2] / "docs/lerobot.md").read_text()
    for block in re.findall(r"```py\n(.*?)```", page, re.S):
        exec(block, names)
    assert len(names["robot"].path) == 2 and "sense" in names


def test_lerobot_records_with_the_step_and_the_audit_reads_it(filt, tmp_path, capsys):
    pytest.importorskip("datasets")
    arm, guard = mock.MockArm(tmp_path), cj.SetpointFilter(filt)
    pipeline = mock.pipeline_of(SafetyStep(guard, fps=30, units="degrees"))
    dataset = mock.new_dataset(arm, tmp_path / "data", 30)
    for to in 90, 178:
        arm.put(HALF_OPEN)
        pipeline.reset()
        path = mock.record(arm, roll(to, 60), 30, pipeline, dataset)
        assert path[:, 4].max() == pytest.approx(min(np.radians(to), ROLL_LIMIT - 0.01), abs=0.01)
    dataset.finalize()
    cj.save_filter(guard, saved := tmp_path / "filter.json")
    capsys.readouterr()
    words = ["audit", str(saved), str(tmp_path / "data"), "--units", "degrees", "--json"]
    assert audit(build_parser().parse_args(words)) == 1
    found = json.loads(capsys.readouterr().out)
    assert found["frames"] == 120 and "limit of wrist_roll" in found["reasons"]
    assert {(one["episode"], one["joint"]) for one in found["changes"]} == {(1, "wrist_roll.pos")}
