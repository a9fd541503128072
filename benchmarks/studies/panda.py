"""The bundled Panda filter at 1 kHz, with MuJoCo as the plant and its own limits turned off."""

import jax
import mujoco
import numpy as np

import cbfjax as cj
from benchmarks.cases import mujoco_model, panda_urdf

HOME = [0, -0.6, 0, -2.0, 0, 1.8, 0.7]


def trial(filt, seed, filtered, seconds=10.0):
    """The least room to the position, keep-out, speed and torque limits, and the failed calls."""
    model, rng = mujoco_model(panda_urdf()), np.random.default_rng(seed)
    model.opt.timestep, model.opt.integrator = 0.001, mujoco.mjtIntegrator.mjINT_RK4
    data, step = mujoco.MjData(model), jax.jit(filt)
    (lower, upper), torque = model.jnt_range.T, np.array([87.0] * 4 + [12.0] * 3)
    data.qpos, states, inputs, failed = HOME, [], [], 0
    for k in range(round(1000 * seconds)):
        if k % 2500 == 0:
            # A stiff servo toward a far point, with a push into the keep-out first.
            goal = (lower + upper) / 2 + (upper - lower) * rng.choice([-1, 1], 7)
            goal[[1, 3]] = goal[[1, 3]] if k else (3, -4)
        u = np.clip(torque * (goal - data.qpos) - 0.02 * torque * data.qvel, -torque, torque)
        if filtered:
            out = step(np.r_[data.qpos, data.qvel], u)
            u, failed = np.array(out.u), failed + (not out.ok)
        data.qfrc_applied = u
        mujoco.mj_step(model, data)
        states.append(np.r_[data.qpos, data.qvel])
        inputs.append(u)
    q, v = np.hsplit(np.array(states), 2)
    rooms = {
        "position": np.minimum(q - lower, upper - q).min(),
        "keep-out": np.maximum(0.5 - q[:, 1], 2.4 - q[:, 1] + q[:, 3]).min(),
        "speed": (np.array([2.175] * 4 + [2.61] * 3) - np.abs(v)).min(),
        "torque": (torque - np.abs(inputs)).min(),
    }
    return {name: float(room) for name, room in rooms.items()}, failed


def main():
    filt, passed = cj.load_scenario("panda").filter, True
    for seed, filtered in (0, True), (1, True), (2, True), (0, False):
        rooms, failed = trial(filt, seed, filtered)
        print(
            f"seed {seed}, {'with' if filtered else 'without'} the filter: "
            f"{failed} calls not ok; least room",
            ", ".join(f"{name} {room:.3g}" for name, room in rooms.items()),
        )
        passed &= (min(rooms.values()) >= 0 and not failed) == filtered
    return passed
