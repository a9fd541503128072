"""The loaded model beside MuJoCo's own, so that a force which we do not know of is never lost."""

from typing import TYPE_CHECKING

import numpy as np

from .description import Description
from .joints import joints_of, mass_and_rates
from .mjcf_actuators import actuator_name, is_plain_motor, joint_name
from .mjcf_reader import gravity_of
from .pairs import poses_within
from .tree import joint_laws, tree_of

if TYPE_CHECKING:
    from mujoco import MjModel

_TOLERANCE = 1e-6  # of the largest term


def check_accelerations(model: "MjModel", description: Description) -> None:
    """Compare each term of M·v̇ in a few states. The Coriolis forces follow from M."""
    import mujoco

    tree, joints, data = tree_of(description), joints_of(description), mujoco.MjData(model)
    kinds = {name: joint.kind for name, joint in description.joints.items()}
    own = [j for j in range(model.njnt) if kinds.get(joint_name(model, j)) in ("hinge", "slide")]
    laws, offsets = joint_laws(description, [joint_name(model, j) for j in own])
    spread, rng = np.zeros((model.nv, len(tree.names))), np.random.default_rng(0)
    spread[model.jnt_dofadr[own]] = laws
    numbers = {actuator_name(model, a): a for a in range(len(model.actuator_trnid))}
    motors = [numbers[name] for name in joints.input_names] if description.actuators else []
    for q in poses_within(description, 4)[1:]:
        v, u = (
            rng.normal(size=len(q)),
            np.clip(rng.normal(size=joints.effort.shape[1]), *joints.effort),
        )
        data.qpos[model.jnt_qposadr[own]], data.qvel = laws @ q + offsets, 0
        mujoco.mj_fwdPosition(model, data)
        mujoco.mj_fwdVelocity(model, data)
        weight, momenta = -data.qfrc_bias, np.zeros(spread.T.shape)
        data.qvel = spread @ v
        mujoco.mj_fwdVelocity(model, data)
        for momentum, column in zip(momenta, spread.T.copy(), strict=True):
            mujoco.mj_mulM(model, data, momentum, column)
        mass, rates = mass_and_rates(description, q)
        pulls = np.einsum("x,aixy->aiy", gravity_of(model), rates[:, :, :3])
        passive = joints.preload - joints.stiffness * q - joints.damping * v
        terms = {
            "inertia": (mass, momenta),
            "weight": (np.einsum("aiy,ay->i", pulls, tree.moments[:, 3]), weight),
            "passive forces": (
                passive - np.einsum("aiy,ay->i", pulls, tree.lifts),
                data.qfrc_passive,
            ),
        }
        if motors and all(is_plain_motor(model, a) for a in motors):
            data.ctrl[getattr(model, "actuator_ctrladr", np.arange(model.nu))[motors]] = u
            mujoco.mj_fwdActuation(model, data)
            terms["motors"] = u if joints.gears is None else joints.gears @ u, data.qfrc_actuator
        for name, (ours, theirs) in terms.items():
            scale = max(np.abs(theirs).max(), np.abs(mass).max())
            errors = np.abs(np.atleast_2d(ours - theirs @ spread)).max(axis=0)
            if wrong := [tree.names[i] for i in np.flatnonzero(errors > _TOLERANCE * scale)]:
                raise ValueError(
                    f"MuJoCo gives {wrong} other accelerations than the loaded model does, through "
                    f"the {name}. The file uses something that is not modelled: remove it, or pass "
                    "dynamics=False."
                )
