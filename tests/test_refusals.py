"""Each pairing in the table of refusals is refused with its reason, and is in the manual."""

import functools
from pathlib import Path

import jax.numpy as jnp
import pytest
from matplotlib.figure import Figure

import cbfjax as cj
from cbfjax._refusals import Refusal
from cbfjax._ros.arm import ArmMonitor
from cbfjax._ros.base import BaseMonitor

ROOM, LIMITS = cj.Region.box([0, 0], [9, 9]), dict(inputs=cj.Box(-2, 2), velocity=cj.Box(-1, 1))
ZONE = cj.constraints.SpeedZone(cj.Region.box([3, 3], [5, 5]), 0.5)
ANYWHERE = cj.constraints.State(lambda t, x, given: 1 + x[0])
STILL = cj.StatefulPlant(lambda x, u, dt: (x, x), lambda key, x: x)
TRACKING = """version = 1
system = { kind = "differential_drive" }
region = { lower = [0, 0], upper = [9, 9] }
limits = { inputs = { lower = -2, upper = 2 }, velocity = { lower = -1, upper = 1 } }
filter = { dt = 0.1 }
policy = { kind = "track" }
"""


def designed(system, rule="bounded", constraints=(), **world):
    world = cj.Uncertainty(**world) if world else None
    options = dict(dt=0.1, rule=rule, constraints=constraints, uncertainty=world)
    return cj.design(system, ROOM, **LIMITS, **options)


point = functools.partial(designed, cj.systems.DoubleIntegrator(2))
drive = functools.partial(designed, cj.systems.DifferentialDrive())


SLIDER = cj.systems.from_ode(lambda x, u: u, n=2, m=2, size=2)
HALT = cj.backups.Policy(jnp.zeros_like, 0.1, lambda x: 1.0)


def backed(**options):
    return cj.design(SLIDER, ROOM, inputs=cj.Ball(1.0), dt=0.1, backup=HALT, **options)


def arm():
    return cj.SafetyFilter(cj.systems.TwoLinkArm(), cj.SafeSet(ROOM), dt=0.01)


def tracking():
    Path("track.toml").write_text(TRACKING)
    return cj.load_scenario("track.toml")


def beside_a_person():
    filt = point("brake", [cj.constraints.Avoid(cj.Body.ball(0.1))])
    return filt([1.0, 1, 0, 0], [0.0, 0], cj.Obstacles([[5.0, 5]], 0.2, speed=1.0))


def ahead_of_a_pointer():
    pointer = cj.Body(lambda q: (q + jnp.arctan2(q[1], 99.0))[None], 0.1)
    filt = point(constraints=[cj.constraints.Avoid(pointer)])
    return filt([1.0, 1, 0, 0], [0.0, 0], cj.Obstacles([[5.0, 5]], 0.2, acceleration=1.0))


def chunk_under_a_scan():
    follower = cj.ChunkFilter(point(constraints=[cj.constraints.Avoid(cj.Body.ball(0.1))]))
    return follower.check([[1.0, 1]], obstacles=cj.Obstacles.scan([2.0, 2, 2], [-1, 0, 1], 8.0))


def idle(t, x):
    return jnp.zeros((2, 2))


TRIES = dict(
    WHEELS_PAPER=lambda: drive("brake"),
    WHEELS_WRONG_MODEL=lambda: drive(plant=cj.systems.DifferentialDrive()),
    WHEELS_SMOOTHING=lambda: drive(lag=0.2, smoothing=0.1),
    WHEELS_JOINTS=lambda: drive(constraints=[cj.constraints.Avoid(cj.Body(jnp.atleast_2d, 0.1))]),
    WHEELS_JERK=lambda: cj.SetpointFilter(drive(), jerk=20.0),
    WHEELS_POSITION=lambda: cj.SetpointFilter(drive())([1.0, 1, 0, 0, 0], position=[2.0, 2]),
    WHEELS_TRACK=tracking,
    WHEELS_SLICE=lambda: cj.plot.safe_slice(Figure().subplots(), drive().safe_set, 0),
    PAPER_PEOPLE=beside_a_person,
    NONLINEAR_LAG=lambda: designed(cj.systems.TwoLinkArm(), lag=0.1),
    TIMED_LAG=lambda: point(constraints=[ZONE], lag=0.2),
    TIMED_JERK=lambda: cj.SetpointFilter(point(constraints=[ZONE]), jerk=20.0),
    ACCELERATION_BODY=ahead_of_a_pointer,
    POLICY_UNCERTAINTY=lambda: backed(uncertainty=cj.Uncertainty(noise=0.01)),
    POLICY_TIME=lambda: backed(constraints=[ZONE]),
    POLICY_MOVING=lambda: backed()([1.0, 1], [0.0, 0], cj.Obstacles([[5.0, 5]], 0.2, speed=1.0)),
    POLICY_WRAPPER=lambda: cj.Fleet(backed(), 0.1),
    POLICY_STAND_OFF=lambda: backed(
        constraints=[cj.constraints.Avoid(cj.Body(lambda q: q[None], 0.1).with_stand_off(0.1))]
    ),
    ODE_STEERING=lambda: cj.policies.GoTo(SLIDER, [0.0, 0]),
    SETPOINTS_DYNAMICS=lambda: cj.SetpointFilter(arm()),
    SETPOINTS_DELAY=lambda: cj.SetpointFilter(point(delay=0.1)),
    SETPOINTS_SMOOTHING=lambda: cj.SetpointFilter(point(lag=0.2), slide=False),
    JERK_UNCERTAINTY=lambda: cj.SetpointFilter(point(disturbance=0.1), jerk=20.0),
    ROS_BASE=lambda: BaseMonitor(cj.SetpointFilter(point("brake"))),
    ROS_ARM_LAG=lambda: ArmMonitor(cj.SetpointFilter(point(lag=0.2)), joints=["a", "b"]),
    CHUNKS_WHEELS=lambda: cj.ChunkFilter(drive()),
    CHUNKS_JERK=lambda: cj.ChunkFilter(cj.SetpointFilter(point(), jerk=20.0)),
    CHUNKS_UNCERTAINTY=lambda: cj.ChunkFilter(point(disturbance=0.1)),
    CHUNKS_PLANT=lambda: cj.simulate(cj.ChunkFilter(point()), idle, [1.0, 1, 0, 0], plant=STILL),
    CHUNKS_TUNE=lambda: cj.tune(cj.ChunkFilter(point()), idle),
    CHUNKS_EXPORT=lambda: cj.export_c(cj.ChunkFilter(point()), "out"),
    CHUNKS_STATE=lambda: cj.ChunkFilter(point(constraints=[ANYWHERE])),
    CHUNKS_SCAN=chunk_under_a_scan,
    FLEET_ARMS=lambda: cj.Fleet(arm(), 0.1),
    FLEET_MISSED=lambda: cj.Fleet(point(missed=1), 0.1),
    FLEET_TUNE=lambda: cj.tune(cj.Fleet(point(), 0.1), idle),
    FLEET_FALSIFY=lambda: cj.falsify(cj.Fleet(point(), 0.1), idle),
)


@pytest.mark.parametrize("refusal", Refusal, ids=lambda one: one.name)
def test_a_pairing_is_refused(refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError) as error:
        TRIES[refusal.name]()
    assert str(refusal.error()) in str(error.value)


def test_the_manual_has_the_whole_table():
    rows = "".join(f"| {one.value[0]} | {one.error()} |\n" for one in Refusal)
    assert (Path(__file__).parents[1] / "docs/refusals.md").read_text().endswith(f"---|\n{rows}")
