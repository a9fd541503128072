"""A mock SO-101 in LeRobot's recording loop: unguarded, audited, and then guarded.

It needs the extras `lerobot` and `parquet`, LeRobot's own `dataset` and `feetech`, MuJoCo and
example-robot-data.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mujoco
import numpy as np

import cbfjax as cj
from cbfjax._scenario.sources import installed_file

FPS, FRAMES, CHUNK = 30, 150, 30
URDF = "example-robot-data:so_arm_description/urdf/so101.urdf"
TRACKING_ERROR = 0.012  # rad
PAN_LIMIT = 1.91986  # rad, in the URDF
START = np.array([0.0, -20, 20, 30, 0, 30])  # in degrees, and on the gripper's scale
# How far each episode goes from the start, and back; and what the audit should blame.
EPISODES = {
    "a safe reach": ([50, 20, -20, 10, 40, 40], None),
    "into the table": ([0, 60, -10, 10, 0, 0], "Inside"),
    "past a limit": ([116, 0, 0, 0, 0, 0], "limit of shoulder_pan"),
}
MOST_CHANGE = 0.5  # degrees, of a safe episode


def script(reach):
    """As a leader arm gives it: rounded to encoder counts."""
    share = (1 - np.cos(2 * np.pi * np.arange(FRAMES) / (FRAMES - 1))) / 2
    return np.round((START + share[:, None] * reach) * 4095 / 360) * 360 / 4095


def designed():
    robot = cj.systems.from_urdf(installed_file(URDF), dynamics=False)
    body, table = (
        robot.body.with_stand_off(0.003),
        cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True),
    )
    constraints = [cj.constraints.Inside(body, table), cj.constraints.SelfCollision(body)]
    limits = dict(inputs=cj.Box(-30, 30), velocity=cj.Box(-3, 3))
    return cj.design(robot, robot.region, **limits, dt=1 / FPS, constraints=constraints)


class Meshes:
    """The height of the arm's lowest vertex, by MuJoCo's kinematics and the URDF's meshes."""

    def __init__(self):
        path = installed_file(URDF)
        text = re.sub(r'package://[^"]*?so_arm_description', str(path.parents[1]), path.read_text())
        whole_paths = '<mujoco><compiler strippath="false"/></mujoco></robot>'
        self.model = mujoco.MjModel.from_xml_string(text.replace("</robot>", whole_paths))
        self.data = mujoco.MjData(self.model)

    def height(self, q):
        model, data, heights = self.model, self.data, []
        data.qpos = q
        mujoco.mj_kinematics(model, data)
        for geom in np.flatnonzero(model.geom_bodyid > 1):  # The base and the shoulder stay level.
            first, count = (
                one[model.geom_dataid[geom]] for one in (model.mesh_vertadr, model.mesh_vertnum)
            )
            vertices = model.mesh_vert[first : first + count]
            heights.append((vertices @ data.geom_xmat[geom, 6:]).min() + data.geom_xpos[geom, 2])
        return min(heights)


def in_chunks(arm, rows, pipeline):
    """A chunk of one second every half second, and then time to finish."""
    keys = list(arm.action_features)
    for frame in range(FRAMES + FPS):
        is_new = frame % (CHUNK // 2) == 0 and frame < FRAMES
        action = dict(zip(keys, rows[frame : frame + CHUNK].T, strict=True)) if is_new else {}
        arm.send_action(pipeline((action, arm.get_observation())))
    return np.array(arm.path)


def audited(guard, dataset, folder):
    cj.save_filter(guard, saved := folder / "filter.json")
    command = [sys.executable, "-m", "cbfjax", "audit", saved, dataset, "--units", "degrees"]
    done = subprocess.run([*command, "--out", folder], capture_output=True, text=True)
    print(done.stdout or done.stderr)
    return json.loads((folder / "audit.json").read_text())["changes"]


def timed(pipeline):
    """The microseconds of each call, and whether each was ok."""
    times, oks, starts = [], [], []

    def after(*_):
        times.append(1e6 * (time.perf_counter() - starts.pop()))
        oks.append(pipeline.steps[0].report.ok)

    pipeline.register_before_step_hook(lambda *_: starts.append(time.perf_counter()))
    pipeline.register_after_step_hook(after)
    return times, oks


def main():
    try:
        from benchmarks import mock_so101 as mock
        from cbfjax.lerobot import SafetyStep
    except ImportError as error:
        print(f"  Not run: {error}")
        return False

    filt, meshes, met = designed(), Meshes(), True
    guard = cj.SetpointFilter(filt, TRACKING_ERROR)
    follower = cj.ChunkFilter(filt, FPS, TRACKING_ERROR)
    scripts = [script(np.array(reach)) for reach, _ in EPISODES.values()]
    start = np.r_[np.radians(START[:5]), mock.CLOSED + 1.92 * START[5] / 100]

    def show(name, path):
        low, pan = min(map(meshes.height, path)), np.abs(path[:, 0]).max()
        home = np.degrees(np.abs(path[-1] - start).max())
        print(
            f"    {name:<16} lowest {1000 * low:6.1f} mm, pan {np.degrees(pan):5.1f}°, "
            f"ends {home:.2f}° from its goal"
        )
        return low >= 0 and pan <= PAN_LIMIT and home < 1

    with tempfile.TemporaryDirectory() as name:
        arm = mock.MockArm(folder := Path(name))
        dataset, free = mock.new_dataset(arm, folder / "data", FPS), []
        print("  Unguarded:")
        for (name, (_, cause)), rows in zip(EPISODES.items(), scripts, strict=True):
            arm.put(start)
            free.append(mock.record(arm, rows, FPS, dataset=dataset))
            met &= show(name, free[-1]) == (cause is None)
        dataset.finalize()

        changes = audited(guard, folder / "data", folder)
        for number, (_, cause) in enumerate(EPISODES.values()):
            found = [one["reason"] for one in changes if one["episode"] == number]
            met &= bool(found) and found[0].startswith(cause) if cause else not found

        for own in guard, follower:
            print(f"  Through a {type(own).__name__}:")
            step = SafetyStep(own, fps=FPS, units="degrees", realtime=own is guard)
            times, oks = timed(pipeline := mock.pipeline_of(step))
            for name, rows, unguarded in zip(EPISODES, scripts, free, strict=True):
                arm.put(start)
                pipeline.reset()
                if own is guard:
                    path = mock.record(arm, rows, FPS, pipeline)
                else:
                    path = in_chunks(arm, rows, pipeline)
                met &= show(name, path)
                if own is guard and EPISODES[name][1] is None:
                    change = np.degrees(np.abs(path - unguarded).max())
                    print(f"    {'':<16} at most {change:.2f}° from the unguarded arm")
                    met &= change <= MOST_CHANGE
            median, tail = np.percentile(times, [50, 99])
            print(f"    {sum(oks)} of {len(oks)} ticks ok; {median:.0f} µs, 99th {tail:.0f}")
            met &= all(oks)
    return bool(met)
