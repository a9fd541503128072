"""The situations that CI runs. With `DEAR` they have every feature, and none is refused."""

from .situation import Situation

PROVED = [
    Situation(1, constraint="function", check="certify"),
    Situation(6, region="blend", limits="coupled", disturbance="yes", check="certify"),
]
SLICE = [
    *PROVED,
    # A fast robot with a long lag, for which a late pole can lie short of its lead point.
    Situation(9, sensor="balls", sighting="late", lag="known", units="mm"),
    # A slow robot with few beams, whose stand-off is less than a corner hides between them.
    Situation(12, sensor="scan", origin="far"),
    Situation(1, region="ragged", limits="coupled", lag="measured", check="c"),
    Situation(4, robot="drive", delay="one"),
    Situation(8, robot="car", body="shaped", units="km", origin="utm", solver="careless"),
    Situation(6, sensor="people", wrapper="jerk", precision="float32"),
    Situation(5, wrapper="fleet", delay="two", constraint="posts"),
    Situation(11, sensor="dark", wrapper="tracking", precision="mixed"),
    Situation(10, constraint="own", disturbance="yes", lag="smoothing"),
    Situation(2, brake="paper", spread="yes", noise="yes", check="jax"),
    Situation(3, brake="paper", check="kernel"),
    Situation(7, sensor="movers"),
    Situation(4, robot="omni", limits="coupled", sensor="balls", wrapper="setpoints"),
    Situation(3, constraint="door", solver="careless"),
    Situation(4, constraint="zone", solver="careless"),
    Situation(2, brake="lqr", constraint="function", precision="float32", delay="one"),
]
# CI has no time for these.
DEAR = [
    Situation(7, sensor="boxes", misplaced="yes", wrapper="setpoints", lag="range"),
    Situation(3, sensor="field", missed="yes"),
    Situation(916820, sensor="people", spread="yes", lag="smoothing"),
    Situation(6, robot="omni", sensor="balls", delay="one", lag="known"),
    Situation(760992, limits="coupled", sensor="field", wrapper="tracking"),
    Situation(836044, robot="drive", limits="coupled", units="km", precision="mixed"),
    Situation(4, robot="drive", sensor="boxes", sighting="late", delay="one", misplaced="yes"),
    Situation(7, sensor="movers", wrapper="setpoints", lag="range"),
    Situation(10, constraint="own", sensor="field", disturbance="yes", lag="smoothing"),
    Situation(405204, sensor="dark", disturbance="yes", delay="one", lag="smoothing"),
    Situation(735491, body="shaped", sensor="people", disturbance="yes"),
    Situation(112625, body="shaped", sensor="dark", sighting="late", spread="yes", lag="measured"),
    Situation(995324, robot="drive", sensor="field", lag="range"),
    Situation(996119, robot="car", sensor="field", delay="two", solver="careless"),
    Situation(6, constraint="approach", disturbance="yes", delay="one"),
    Situation(12, robot="car", constraint="lead", solver="careless"),
    Situation(21, robot="omni", constraint="zone", disturbance="yes"),
    Situation(22, constraint="zone", spread="yes", missed="yes"),
    Situation(33, sensor="swervers", disturbance="yes", delay="one"),
    Situation(1, brake="swerve", region="ragged", solver="careless", units="mm"),
    Situation(
        3,
        brake="swerve",
        robot="car",
        limits="coupled",
        body="shaped",
        region="ragged",
        units="km",
        origin="utm",
    ),
    Situation(
        4, brake="swerve", limits="coupled", sensor="balls", sighting="late", disturbance="yes"
    ),
    Situation(
        5,
        brake="lqr",
        sensor="boxes",
        origin="far",
        precision="mixed",
        solver="careless",
        check="c",
    ),
    Situation(
        6,
        brake="swerve",
        region="blend",
        constraint="posts",
        delay="two",
        origin="far",
        precision="float32",
        check="jax",
    ),
    Situation(
        8,
        brake="swerve",
        robot="drive",
        limits="coupled",
        sensor="field",
        delay="one",
        solver="careless",
    ),
]
# These fail today, in these ways. docs/hunt.md describes them.
OPEN = {
    Situation(
        424133,
        robot="drive",
        limits="coupled",
        constraint="function",
        noise="yes",
        delay="two",
        lag="range",
    ): {"not ok"},
    Situation(
        649582,
        limits="coupled",
        units="km",
        sensor="movers",
        disturbance="yes",
        noise="yes",
        delay="two",
        wrapper="fleet",
    ): {"no brake"},
    Situation(45, robot="drive", constraint="lead", disturbance="yes"): {"not ok"},
}
