"""The pairings that cannot work. The errors, their tests and the manual all come from here."""

import enum


class Refusal(enum.Enum):
    """Each has the pairing, and then the reason with what to do."""

    WHEELS_PAPER = (
        "wheels and the paper's brake",
        'A wheeled robot stops along an arc, which needs rule="bounded".',
    )
    WHEELS_WRONG_MODEL = (
        "wheels and a design for `plant` or `spread`",
        "On wheels, a wrong model bends the arc itself, and no margin is derived for that. "
        "Give a larger stand_off, and measure the result with evaluate.",
    )
    WHEELS_SMOOTHING = (
        "wheels and `smoothing`",
        "No margin is derived for a second lag on wheels. Leave smoothing out, and give the "
        "robot's lag as a range that covers it.",
    )
    WHEELS_JOINTS = (
        "wheels and `SelfCollision`, or a `Body` of your own",
        "A wheeled robot is one rigid piece. Use Avoid or Inside, with Body.footprint(polygon) or "
        "Body.ball(radius).",
    )
    WHEELS_JERK = (
        "wheels and a limit on jerk",
        "A mean of arcs is no arc, so a wheeled robot takes no limit on jerk.",
    )
    WHEELS_POSITION = (
        "wheels and a position command",
        "A wheeled robot takes velocity=. policies.GoTo drives to a position.",
    )
    WHEELS_TRACK = (
        'wheels and the `"track"` policy',
        '"track" would move a wheeled robot sideways. Use "waypoints".',
    )
    WHEELS_SLICE = (
        "wheels and `plot.safe_slice`",
        "A wheeled robot has no velocity along an axis. Draw safe_set.barrier.",
    )
    PAPER_PEOPLE = (
        "the paper's brake and an obstacle with a `speed` or an `acceleration`",
        "Stopping before an obstacle with a speed bound arrives needs a brake that comes to "
        'rest: use design(rule="bounded") with input limits, or give SafeSet(braking=...).',
    )
    NONLINEAR_LAG = (
        "nonlinear dynamics and a design for a lag",
        "A lag can be designed for and certified on a point mass, a Multirotor or wheels, "
        "since the argument needs linear dynamics. simulate and evaluate take any system.",
    )
    TIMED_LAG = (
        "a lag and `State`, `SpeedZone`, `ToolSpeed`, a `Contact` with a speed, or an "
        "obstacle with an `acceleration`",
        "A robot that lags is at a mean of the states that the filter tested, and a limit on speed "
        "or time need not hold at a mean. Design without the lag, cover it with a delay and a "
        "margin of your own, and measure the result with evaluate.",
    )
    TIMED_JERK = (
        "a limit on jerk and `State`, `SpeedZone`, `ToolSpeed`, a `Contact` with a speed, or an "
        "obstacle with an `acceleration`",
        "A limit on jerk sends a mean of set-points, and a limit on speed or time need not hold at "
        "a mean. Leave jerk out.",
    )
    ACCELERATION_BODY = (
        "an obstacle with an `acceleration`, and a `Body` whose motion cannot be bounded",
        "The spheres of this body are placed with an operation that has no bound between samples. "
        "Give the obstacle a speed bound instead, or place them without that operation.",
    )
    POLICY_UNCERTAINTY = (
        "a backup policy, and a design for any uncertainty but a `disturbance` and a `delay`",
        "A backup policy is designed for a bounded disturbance and a delay alone. Write a lag into "
        "the system as a state. Cover noise and a wrong model with a disturbance and a larger "
        "stand_off, and measure the result with evaluate.",
    )
    POLICY_TIME = (
        "a backup policy, and `SpeedZone`, `ToolSpeed`, a `Contact` with a speed, or a `State` "
        "that reads `t` or `given`",
        "A backup policy must keep its limits for ever, and so takes only those that never change. "
        "Write the limit as a State that reads x alone.",
    )
    POLICY_MOVING = (
        "a backup policy, and obstacles that move or come from a scan",
        "A backup policy need not come to rest, so it can promise nothing about a thing that moves "
        "or a direction that was not seen. Give obstacles that stand still, and are large enough.",
    )
    POLICY_WRAPPER = (
        "a backup policy, and set-points or a fleet",
        "Set-points and fleets rest on a brake to rest, which a filter with a backup policy does "
        "not have. Design it without backup=.",
    )
    POLICY_STAND_OFF = (
        "a backup policy, and stand-offs by link",
        "A filter with a backup policy has one stand-off for each constraint and policy. Give "
        "design its stand_off, and a body without with_stand_off.",
    )
    ODE_STEERING = (
        'a system from `from_ode`, and `GoTo`, `"waypoints"` or `"track"`',
        "A ready-made policy steers by the velocity, and cannot tell which entries of this state "
        "are one. Write the policy as a function of (t, x).",
    )
    SETPOINTS_DYNAMICS = (
        "set-points and a system with dynamics",
        "A set-point has no dynamics of its own, so its filter must be on a DoubleIntegrator. "
        "For a robot: read it with dynamics=False, or design(DoubleIntegrator(robot.n), "
        "robot.region, inputs=the acceleration limits, velocity=robot.velocity, dt=...).",
    )
    SETPOINTS_DELAY = (
        "set-points and a delay or lost commands",
        "Each set-point follows from the last, however late the robot acts on it. Design "
        "without a delay or lost commands, and count what they cause in tracking_error.",
    )
    SETPOINTS_SMOOTHING = (
        "set-points under a lag, and `smoothing` or `slide=False`",
        "Under a lag, every axis must have one, with no smoothing and slide=True.",
    )
    JERK_UNCERTAINTY = (
        "a limit on jerk and an uncertainty",
        "A limit on jerk is for set-points that follow from one another, which nothing "
        "disturbs. Leave the uncertainty out, and count its effect in tracking_error.",
    )
    CHUNKS_WHEELS = (
        "chunks and wheels",
        "A wheeled robot cannot follow a path of positions in any direction. Send velocities to a "
        "SetpointFilter.",
    )
    CHUNKS_JERK = (
        "chunks and a limit on jerk",
        "A limit on jerk sends a mean of set-points, which leaves the path. Leave jerk out.",
    )
    CHUNKS_UNCERTAINTY = (
        "chunks and any uncertainty but an `obstacle_error`",
        "A chunk's set-points follow from one another, and nothing disturbs them. Leave the "
        "uncertainty out, and count its effect in tracking_error.",
    )
    CHUNKS_PLANT = (
        "chunks and a `plant` in a run",
        "A run of a ChunkFilter follows its set-points, and a plant takes inputs. To add servos, "
        "call the filter in a loop of your own.",
    )
    CHUNKS_TUNE = (
        "chunks and `tune`",
        "A ChunkFilter always plays as fast as its limits allow, so it has nothing to tune. To "
        "train a policy, use the margin of its check as a loss.",
    )
    CHUNKS_EXPORT = (
        "chunks and `export_c`",
        "The exported files have no function that takes a chunk. Use cbfjax.compile.",
    )
    CHUNKS_STATE = (
        "chunks and `State`, or `margins` of your own that read the speed",
        "A ChunkFilter finds its speed from clearances, and this does not say how slow is slow "
        "enough. Write a limit on position as a Function, and one on speed as a SpeedZone or a "
        "ToolSpeed.",
    )
    CHUNKS_SCAN = (
        "chunks and a scan",
        "A scan limits the direction of a straight way to a stop, and a chunk's way bends. Give "
        "what was seen as shapes, or as a field in which unseen space is occupied.",
    )
    FLEET_ARMS = (
        "a fleet and arms",
        "A fleet keeps balls around the positions q apart, but {reason}, so q is no place in a "
        "shared space. Give each arm an Avoid with its body, and pass the spheres of the others "
        "as obstacles with a speed bound.",
    )
    FLEET_MISSED = (
        "a fleet and lost commands",
        "A robot that misses a command keeps to a plane that its neighbour has moved, "
        "so a fleet cannot promise anything. Design without missed, for a longer dt.",
    )
    FLEET_TUNE = (
        "a fleet and `tune`",
        "tune draws and certifies the starts of one robot, not of a fleet. Tune fleet.filter, "
        "and make a Fleet of the result: its robots stay apart for any γ, ε and braking set.",
    )
    FLEET_FALSIFY = (
        "a fleet and `falsify`",
        "The falsifier moves one robot's start within its safe set, and cannot keep a fleet's "
        "starts apart. Use evaluate on the fleet, or falsify fleet.filter.",
    )
    ROS_BASE = (
        "a base in the ROS node, and a car, the paper's brake or a limit on jerk",
        "A Twist drives a differential drive, an omnidirectional base or a planar double "
        'integrator, with rule = "bounded" and no limit on jerk.',
    )
    ROS_ARM_LAG = (
        "an arm in the ROS node and a lag",
        "The node sends an arm positions, and a filter with a lag gives velocities. "
        "Design without one, and cover the lag with filter.tracking_error.",
    )

    def error(self, reason: str = "this system has joints that turn") -> ValueError:
        return ValueError(self.value[1].replace("{reason}", reason))
