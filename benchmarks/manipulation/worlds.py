"""Arms with position servos, a table, a cube that only friction holds, and a person's forearm."""

import dataclasses
import functools
import re
from xml.etree import ElementTree

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from cbfjax._scenario.sources import installed_file

HOLD, SUBSTEPS = 1 / 120, 4
CUBE = 0.03
FOREARM_RADIUS, FOREARM_LENGTH = 0.04, 0.3
AWAY = np.array([3.0, 0.0, 1.0])
# Collision bits. A geom meets another if its type is among the other's affinities.
_SOLID, _GRASPED = 1, 2


@dataclasses.dataclass(frozen=True, eq=False)
class Arm:
    """A robot and its task. Its last joint is the gripper."""

    name: str
    urdf: str
    srdf: str | None
    joints: tuple
    hand: str
    fingers: tuple
    frame: str  # the file's own frame for the tool
    tool: tuple  # where the cube's centre is held, in the hand's frame
    tool_axes: tuple  # rotation vector. The tool approaches along its z, and closes along its y
    stiffness: tuple
    damping: tuple
    effort: tuple
    armature: float
    drag: float
    compensated: bool  # whether the servos make up for gravity and for the set-point's velocity
    speed: tuple
    acceleration: tuple
    home: tuple
    opened: float
    closed: float  # a little less than the cube, so that the servo squeezes it
    radii: tuple  # of the cube's places, from the base
    lift: float
    across: float  # from this base to the other's, in a handover
    meeting_height: float
    mimic: str | None = None
    pads: tuple = ()  # (link, centre in the hand's frame with all joints at 0, half sizes)


PANDA = Arm(
    name="Panda",
    urdf="example-robot-data:panda_description/urdf/panda.urdf",
    srdf="example-robot-data:panda_description/srdf/panda.srdf",
    joints=(*(f"panda_joint{i}" for i in range(1, 8)), "panda_finger_joint1"),
    hand="panda_hand",
    fingers=("panda_leftfinger", "panda_rightfinger"),
    frame="panda_hand_tcp",
    tool=(0, 0, 0.1034),
    tool_axes=(0, 0, 0),
    stiffness=(4500, 4500, 3500, 3500, 2000, 2000, 2000, 10000),
    damping=(450, 450, 350, 350, 200, 200, 200, 100),
    effort=(87, 87, 87, 87, 12, 12, 12, 100),
    armature=0.1,
    drag=0.3,
    compensated=True,
    speed=(2.175, 2.175, 2.175, 2.175, 2.61, 2.61, 2.61, 0.2),
    acceleration=(15, 7.5, 10, 12.5, 15, 20, 20, 2),
    home=(0, -0.3, 0, -2.4, 0, 2.1, 0.785, 0.035),
    opened=0.035,
    closed=0.013,
    radii=(0.4, 0.6),
    lift=0.12,
    across=1.3,
    meeting_height=0.8,
    mimic="panda_finger_joint2",
)
# MuJoCo collides convex hulls, and those of these jaws fill the gap between them. So the cube
# meets a pad on each jaw's inner face instead. The pads lie inside the hulls, which meet all else.
SO101 = Arm(
    name="SO-101",
    urdf="example-robot-data:so_arm_description/urdf/so101.urdf",
    srdf=None,
    joints=("shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper"),
    hand="gripper_link",
    fingers=("gripper_link", "moving_jaw_so101_v1_link"),
    frame="gripper_frame_link",
    tool=(0.0101, 0, -0.095),
    tool_axes=tuple(np.pi * np.array([1, 1, 0]) / np.sqrt(2)),
    stiffness=(500, 500, 500, 500, 500, 20),
    damping=(5, 5, 5, 5, 5, 0.3),
    effort=(2.9,) * 6,
    armature=0.028,
    drag=0.3,
    compensated=False,
    speed=(2.0,) * 6,
    acceleration=(15.0,) * 6,
    home=(0, -0.3, 0.3, 1.3, 0, 0.5),
    opened=0.5,
    closed=0.13,
    radii=(0.2, 0.26),
    lift=0.05,
    across=0.7,
    meeting_height=0.18,
    pads=(
        ("gripper_link", (-0.0094, 0, -0.094), (0.0015, 0.003, 0.006)),
        ("moving_jaw_so101_v1_link", (0.0101, 0, -0.094), (0.0015, 0.003, 0.006)),
    ),
)
ARMS = {"panda": PANDA, "so101": SO101}


def mounts(arm, count):
    """(prefix, position, yaw) of each base. A second arm faces the first."""
    if count == 1:
        return [("arm/", (0.0, 0.0, 0.0), 0.0)]
    return [("giver/", (0.0, 0.0, 0.0), 0.0), ("taker/", (arm.across, 0.0, 0.0), np.pi)]


def _read(arm):
    root = ElementTree.parse(installed_file(arm.urdf)).getroot()
    root[:] = [*root.findall("link"), *root.findall("joint")]
    for part in root:
        part[:] = [child for child in part if child.tag not in ("visual", "mimic")]
    for mesh in root.iter("mesh"):
        name = re.sub("^package://(.*?)/robots/", r"\1:", mesh.get("filename"))
        mesh.set("filename", str(installed_file(name)))
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"))
    spec.compiler.fusestatic, spec.strippath = False, False
    return spec


def _quaternion(rotation):
    return rotation.as_quat(scalar_first=True)


def _add_pads(spec, arm):
    data = mujoco.MjData(model := spec.compile())
    mujoco.mj_kinematics(model, data)
    hand = data.body(arm.hand)
    for link, centre, size in arm.pads:
        axes, hand_axes = data.body(link).xmat.reshape(3, 3), hand.xmat.reshape(3, 3)
        for hull in spec.body(link).geoms:
            hull.conaffinity = _SOLID
        spec.body(link).add_geom(
            type=mujoco.mjtGeom.mjGEOM_BOX,
            size=size,
            pos=axes.T @ (hand.xpos + hand_axes @ centre - data.body(link).xpos),
            quat=_quaternion(Rotation.from_matrix(axes.T @ hand_axes)),
            contype=0,
            conaffinity=_GRASPED,
        )


def _with_servos(arm):
    spec = _read(arm)
    for geom in spec.geoms:
        geom.conaffinity = _SOLID | _GRASPED
    _add_pads(spec, arm)
    axes = _quaternion(Rotation.from_rotvec(arm.tool_axes))
    spec.body(arm.hand).add_site(name="tool", pos=arm.tool, quat=axes)
    for body in spec.bodies[1:]:
        body.gravcomp = float(arm.compensated)
    # MuJoCo skips a link and its parent, unless the parent is fixed to the world.
    spec.add_exclude(bodyname1=spec.bodies[1].name, bodyname2=spec.bodies[2].name)
    if arm.srdf:
        for pair in ElementTree.parse(installed_file(arm.srdf)).findall("disable_collisions"):
            if {pair.get("link1"), pair.get("link2")} != {b.name for b in spec.bodies[1:3]}:
                spec.add_exclude(bodyname1=pair.get("link1"), bodyname2=pair.get("link2"))
    if arm.mimic:
        spec.add_equality(
            type=mujoco.mjtEq.mjEQ_JOINT,
            name1=arm.mimic,
            name2=arm.joints[-1],
            data=[0, 1, *[0] * 10],
            solref=[0.005, 1],
        )
    for joint, kp, kv in zip(arm.joints, arm.stiffness, arm.damping, strict=True):
        # The activation is the set-point, and the control is its rate, so it ramps within a hold.
        servo = spec.add_actuator(target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        servo.dyntype, servo.biastype = mujoco.mjtDyn.mjDYN_INTEGRATOR, mujoco.mjtBias.mjBIAS_AFFINE
        servo.gainprm[0], servo.biasprm[1:3] = kp, (-kp, -kv)
    return spec


_SCENE = f"""<mujoco>
  <option timestep="{HOLD / SUBSTEPS}" integrator="implicitfast" cone="elliptic" impratio="10"/>
  <worldbody>
    <geom name="table" type="plane" size="2 2 0.1" conaffinity="3" solref="0.005 1"/>
    <body name="cube"><freejoint name="cube"/>
      <geom name="cube" type="box" size="{CUBE / 2} {CUBE / 2} {CUBE / 2}" mass="0.03" condim="4"
            contype="{_GRASPED}" conaffinity="0" priority="1" solref="0.005 1"
            solimp="0.99 0.999 0.001"/></body>
    <!-- So soft that it pushes nothing: it never helps an arm to stop. -->
    <body name="person" mocap="true">
      <geom name="person" type="capsule" size="{FOREARM_RADIUS} {FOREARM_LENGTH / 2}" condim="1"
            conaffinity="3" priority="2" solref="100 100" solimp="0.0001 0.0001 1"/></body>
  </worldbody></mujoco>"""


class World:
    """One arm or two. Joint vectors hold each arm's joints in turn."""

    def __init__(self, arm, count=1):
        self.arm, self.count, self.mounts = arm, count, mounts(arm, count)
        spec = mujoco.MjSpec.from_string(_SCENE)
        spec.strippath = False
        for prefix, position, yaw in self.mounts:
            turn = _quaternion(Rotation.from_euler("z", yaw))
            frame = spec.worldbody.add_frame(pos=position, quat=turn)
            spec.attach(_with_servos(arm), prefix=prefix, frame=frame)
        self.model = model = spec.compile()
        self.data, self._scratch = mujoco.MjData(model), mujoco.MjData(model)
        joints = [model.joint(name) for name in self.named(arm.joints)]
        self.positions = np.array([joint.qposadr[0] for joint in joints])
        self.dofs = np.array([joint.dofadr[0] for joint in joints])
        self.ranges = np.array([joint.range for joint in joints])
        self.grippers = len(arm.joints) * np.arange(1, count + 1) - 1
        self.tools = [model.site(name).id for name in self.named(["tool"])]
        mimics = self.named([arm.mimic] if arm.mimic else [])
        self._mimics = [model.joint(name).qposadr[0] for name in mimics]
        model.dof_armature[6:], model.dof_damping[6:] = arm.armature, arm.drag
        model.actuator_forcelimited[:] = True
        model.actuator_forcerange[:] = np.outer(self.each(arm.effort), [-1, 1])
        mujoco.mj_setConst(model, self.data)
        self._lead = arm.compensated * self.each(arm.damping) / self.each(arm.stiffness)

    def named(self, names):
        return [prefix + name for prefix, _, _ in self.mounts for name in names]

    def each(self, values):
        return np.tile(np.asarray(values, float), self.count)

    @property
    def q(self):
        return self.data.qpos[self.positions]

    @property
    def cube(self):
        return self.data.qpos[:3]

    def _pose(self, data, q):
        data.qpos[self.positions] = q
        if self._mimics:
            data.qpos[self._mimics] = q[self.grippers]
        mujoco.mj_kinematics(self.model, data)

    def reset(self, q, cube, yaw):
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[:7] = *cube, np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)
        self.data.mocap_pos[0], self._target = AWAY, np.array(q)
        self._pose(self.data, q)

    def hold(self, target):
        """One hold, in which the servos' set-point goes from the last target to this one."""
        rate = (target - self._target) / HOLD
        self.data.act, self.data.ctrl = self._target + self._lead * rate, rate
        self._target = np.array(target)
        mujoco.mj_step(self.model, self.data, nstep=SUBSTEPS)

    def place_person(self, ends):
        self.data.mocap_pos[0] = (ends[0] + ends[1]) / 2
        mujoco.mju_quatZ2Vec(self.data.mocap_quat[0], ends[1] - ends[0])

    def tool_path(self, qs, link=None):
        """Where the first tool is at each of these joint vectors, or else the origin of a link."""
        place = (self._scratch.body(link) if link else self._scratch.site(self.tools[0])).xpos
        path = np.empty((len(qs), 3))
        for point, q in zip(path, qs, strict=True):
            self._pose(self._scratch, q)
            point[:] = place
        return path

    def tool_pose(self, q, which=0):
        self._pose(self._scratch, q)
        tool = self._scratch.site(self.tools[which])
        return tool.xpos.copy(), tool.xmat.reshape(3, 3).copy()

    def reach(self, q, position, axes, which=0, iterations=2):
        """Damped least squares from q, for the joints that put a tool at this pose."""
        q, n = np.array(q), len(self.arm.joints)
        own, jacobian = slice(which * n, (which + 1) * n - 1), np.empty((6, self.model.nv))
        for _ in range(iterations):
            here, now = self.tool_pose(q, which)
            mujoco.mj_comPos(self.model, self._scratch)
            mujoco.mj_jacSite(
                self.model, self._scratch, jacobian[:3], jacobian[3:], self.tools[which]
            )
            turn = axes @ now.T
            turn = (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
            # With five joints not every pose can be had, and then the position comes first.
            rows = jacobian[:, self.dofs[own]] * np.repeat([1, 0.05], 3)[:, None]
            error = np.concatenate([position - here, 0.05 * turn])
            q[own] += np.linalg.solve(rows.T @ rows + 1e-5 * np.eye(n - 1), rows.T @ error)
            q = np.clip(q, self.ranges[:, 0] + 0.05 * (self.ranges[:, 0] < -0.5), self.ranges[:, 1])
        return q


@functools.cache
def world(arm, count=1):
    return World(arm, count)
