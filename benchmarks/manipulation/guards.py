"""The filters between a policy and the servos, set up as an integrator would."""

import functools

import numpy as np

import cbfjax as cj
from benchmarks.manipulation.episodes import NOBODY, Unfiltered
from benchmarks.manipulation.judge import CONTACT_SPEED
from benchmarks.manipulation.scripts import PERSON_SPEED, RATE
from benchmarks.manipulation.worlds import CUBE, FOREARM_LENGTH, FOREARM_RADIUS, HOLD, PANDA, SO101
from cbfjax._scenario.sources import installed_file

# How far each joint may be from its set-point. The study measures it. A gripper's is the squeeze.
TRACKING_ERROR = {PANDA: (0.004,) * 7 + (0.003,), SO101: (0.03,) * 5 + (0.11,)}
WRIST = {PANDA: "panda_link7", SO101: "wrist_link"}
STAND_OFF = 0.002
# The allowed speed is the set-point's. A servo that catches up is a little quicker.
ALLOWED_SPEED = 0.7 * CONTACT_SPEED


@functools.cache
def robot_of(world):
    arm = world.arm
    srdf = arm.srdf and installed_file(arm.srdf)
    one = cj.systems.from_urdf(installed_file(arm.urdf), srdf=srdf, dynamics=False)
    robots = {prefix[:-1]: one for prefix, _, _ in world.mounts}
    poses = {prefix[:-1]: [*position, 0, 0, yaw] for prefix, position, yaw in world.mounts}
    # Around a shared cube the two hands are nearer than their spheres and margins allow.
    near = dict.fromkeys([WRIST[arm], arm.hand, *arm.fingers] if world.count == 2 else [])
    may_touch = [(f"giver/{first}", f"taker/{second}") for first in near for second in near]
    robot = cj.systems.join(robots, poses, may_touch=may_touch)
    assert list(robot.joint_names) == world.named(arm.joints)
    return robot


@functools.cache
def designed(world, tool_speed):
    """The safety filter, and the table and the cube as its `Contact` was told of them."""
    arm, robot = world.arm, robot_of(world)
    things = {
        "table": cj.Obstacles.boxes([[0, 0, -0.5]], [3, 3, 0.5]),
        "cube": cj.Obstacles.boxes([[0, 1, CUBE / 2]], CUBE / 2),
    }
    allow = {("cube", "table"): ALLOWED_SPEED}
    allow |= {(link, "table"): ALLOWED_SPEED for link in world.named(arm.fingers)}
    # In a hand-over, the two arms' margins add up, and reach from the cube to the taker's wrist.
    near = [WRIST[arm]] * (world.count == 2) + [arm.hand, *arm.fingers]
    allow |= {(link, "cube"): ALLOWED_SPEED for link in world.named(near)}
    contact = cj.constraints.Contact(robot, things, movable=["cube"], allow=allow)
    constraints = [contact, cj.constraints.SelfCollision(robot.body)]
    if tool_speed:
        constraints += [cj.constraints.ToolSpeed(robot, tool, tool_speed) for tool in tools(world)]
    speed, acceleration = world.each(arm.speed), world.each(arm.acceleration)
    limits = dict(inputs=cj.Box(-acceleration, acceleration), velocity=cj.Box(-speed, speed))
    filt = cj.design(
        robot, robot.region, **limits, dt=HOLD, stand_off=STAND_OFF, constraints=constraints
    )
    return filt, contact.things


def tools(world):
    return world.named([world.arm.frame])


def forearm(arm, ends):
    """The arguments of `Obstacles` for a level capsule, which a compiled step takes as they are.

    It is larger by what the person covers while the servos settle, as `cj.people` would make it.
    """
    settling = 1.5 * max(np.divide(arm.damping, arm.stiffness))
    x, y, _ = (ends[1] - ends[0]) / FOREARM_LENGTH
    return {
        "centres": [(ends[0] + ends[1]) / 2],
        "radii": FOREARM_RADIUS + PERSON_SPEED * settling,
        "speed": PERSON_SPEED,
        "half_sizes": [[FOREARM_LENGTH / 2, 0, 0]],
        "rotations": [[[x, -y, 0], [y, x, 0], [0, 0, 1]]],
    }


@functools.cache
def compiled(kind, world, tool_speed):
    filt, things = designed(world, tool_speed)
    guard = kind(filt, tracking_error=world.each(TRACKING_ERROR[world.arm]))
    return guard, cj.compile(guard, obstacles=forearm(world.arm, NOBODY), given=things)


_chunk_filter = functools.partial(cj.ChunkFilter, rate=RATE)


class Guarded:
    """A compiled filter in the loop. A camera finds the cube at each chunk, grasp and release.

    A finger that presses on what it may touch holds its servos back, and then `tracking_error` is
    no longer true. So the filter starts again from the measured position when that happens.
    """

    def __init__(self, kind, world, tool_speed=None):
        self.world, self.things = world, designed(world, tool_speed)[1]
        self.guard, self.step = compiled(kind, world, tool_speed)
        self.most = world.each(TRACKING_ERROR[world.arm])
        self.most[world.grippers] = np.inf

    def start(self, q):
        self.not_ok = self.restarts = 0
        self._start_at(q, 0 * q)
        self._look(None)

    def _start_at(self, q, v):
        self.state, self.q, self.v = self.guard.start(np.r_[q, v]), q, v

    def _look(self, holder):
        axes, self.holder = self.world.data.body("cube").xmat.reshape(3, 3), holder
        self.things = self.things.moved("cube", self.world.cube.copy(), axes.copy())
        if holder:
            self.things = self.things.picked("cube", holder, self.world.q)

    def _holder(self):
        """The last hand that is shut around the cube, if any is."""
        world, arm, holder = self.world, self.world.arm, None
        shut = self.q[world.grippers] < arm.closed + 0.1 * (arm.opened - arm.closed)
        for which in np.flatnonzero(shut):
            if np.linalg.norm(world.data.site_xpos[world.tools[which]] - world.cube) < CUBE:
                holder = world.named([arm.hand])[which]
        return holder

    def __call__(self, person, **command):
        if (np.abs(self.world.q - self.q) > self.most).any():
            self._start_at(np.where(np.isfinite(self.most), self.world.q, self.q), self.v)
            self.restarts += 1
        if (holder := self._holder()) != self.holder:
            self._look(holder)
        seen = forearm(self.world.arm, person)
        self.out = self.step(self.state, obstacles=seen, given=self.things, **command)
        self.state, (self.q, self.v) = self.out.state, self.out.x.reshape(2, -1)
        self.not_ok += not self.out.ok
        return self.q, self.v


class AlongThePath(Guarded):
    """`ChunkFilter`, which only slows or stops."""

    def __init__(self, world, tool_speed=None):
        super().__init__(_chunk_filter, world, tool_speed)

    def submit(self, chunk, age):
        self._look(self.holder)
        self.state = self.step.submit(self.state, chunk, age=age)


class Deflecting(Guarded):
    """`SetpointFilter` with the same constraints, on the targets that the unfiltered arm gets."""

    def __init__(self, world):
        super().__init__(cj.SetpointFilter, world)
        self.stream = Unfiltered(world)

    def start(self, q):
        super().start(q)
        self.stream.start(q)

    def submit(self, chunk, age):
        self._look(self.holder)
        self.stream.submit(chunk, age)

    def __call__(self, person):
        return super().__call__(person, position=self.stream(person)[0])
