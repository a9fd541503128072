"""LeRobot's own SO-101, with mock servos in place of its serial port, and a scripted leader."""

import numpy as np
from lerobot import processor
from lerobot.motors import MotorCalibration
from lerobot.robots.so_follower import SO101Follower, SO101FollowerConfig
from lerobot.teleoperators import Teleoperator

# In encoder counts. None is centred on the half turn, and none is just the URDF's range.
RANGES = {
    "shoulder_pan": (720, 3380),
    "shoulder_lift": (860, 3210),
    "elbow_flex": (905, 3120),
    "wrist_flex": (890, 3190),
    "wrist_roll": (0, 4095),
    "gripper": (2030, 3282),
}
KEYS = [f"{name}.pos" for name in RANGES]
MIDDLES = np.mean(list(RANGES.values()), axis=1)
CLOSED = -0.174533  # rad, in the URDF
RADIANS = 2 * np.pi / 4095


class MockArm(SO101Follower):
    """Each goal moves the servos `share` of the way. `path` holds where they went, in radians."""

    def __init__(self, folder, degrees=True, share=0.9):
        super().__init__(SO101FollowerConfig("mock", use_degrees=degrees, calibration_dir=folder))
        self.calibration = self.bus.calibration = {
            name: MotorCalibration(motor.id, 0, 0, *RANGES[name])
            for name, motor in self.bus.motors.items()
        }
        self.zeros = np.r_[MIDDLES[:5], RANGES["gripper"][0] - CLOSED / RADIANS]
        self.share = share
        self.put(np.zeros(6))
        self.bus.port_handler.is_open = True
        self.bus._sync_read, self.bus._sync_write = self._read, self._write

    def put(self, q):
        self.counts, self.path = self.zeros + np.asarray(q) / RADIANS, []

    def _read(self, address, length, ids, **_):
        return {number: round(self.counts[number - 1]) for number in ids}, 0

    def _write(self, address, length, goals, **_):
        for number, goal in goals.items():
            self.counts[number - 1] += self.share * (goal - self.counts[number - 1])
        self.path.append((self.counts - self.zeros) * RADIANS)

    def disconnect(self):
        self.bus.port_handler.is_open = False


class ScriptedLeader(Teleoperator):
    """Gives the rows in turn, and ends the episode at the last."""

    name = "script"
    action_features = feedback_features = dict.fromkeys(KEYS, float)
    is_connected = is_calibrated = True
    connect = calibrate = configure = send_feedback = disconnect = lambda *_: None

    def __init__(self, rows, events):
        self.rows, self.events = list(rows), events

    def get_action(self):
        self.events["exit_early"] = len(self.rows) == 1
        return dict(zip(KEYS, map(float, self.rows.pop(0)), strict=True))


CONVERTERS = {
    "to_transition": processor.robot_action_observation_to_transition,
    "to_output": processor.transition_to_robot_action,
}


def pipeline_of(step):
    return processor.RobotProcessorPipeline([step], name="guard", **CONVERTERS)


def new_dataset(arm, folder, fps):
    from lerobot.datasets import LeRobotDataset
    from lerobot.utils.feature_utils import hw_to_dataset_features

    features = hw_to_dataset_features(arm.action_features, "action")
    features |= hw_to_dataset_features(arm.observation_features, "observation")
    return LeRobotDataset.create("mock/so101", fps, features, root=folder, use_videos=False)


def record(arm, rows, fps, pipeline=None, dataset=None):
    """One episode in LeRobot's own loop, in real time. Returns the arm's path."""
    from lerobot.scripts.lerobot_record import record_loop

    teleop, plain, observations = processor.make_default_processors()
    events, pipelines = {"exit_early": False}, (teleop, pipeline or plain, observations)
    leader = ScriptedLeader(rows, events)
    record_loop(
        arm, events, fps, *pipelines, dataset, leader, control_time_s=600, single_task="reach"
    )
    if dataset is not None:
        dataset.save_episode()
    return np.array(arm.path)
