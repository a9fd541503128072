"""Wind, noise, delay, a wrong model, and the way home."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cbfjax as cj
from benchmarks import robots
from benchmarks.cases import hexagon, hostile
from benchmarks.hostile import excess, in_wind
from benchmarks.timing import judge

POINT, ROOM = cj.systems.DoubleIntegrator(2), cj.Region.box([0, 0], [20, 20])
WORLD = cj.Uncertainty(disturbance=1.0, disturbance_period=0.25, noise=0.005, delay=0.1)


def room_filters():
    limits = dict(inputs=cj.Ball(5.0), dt=0.05, rule="bounded")
    return cj.design(POINT, ROOM, **limits, uncertainty=WORLD), cj.design(POINT, ROOM, **limits)


def depths(xs):
    return 10 - np.abs(np.asarray(xs)[..., :2] - 10).max(axis=-1)


def crossing(filt, wind, noise, delay):
    """The seconds from one wall to within 0.5 m of the other, and how near it then gets."""
    start, key, east = jnp.array([[0.5, 10, 0, 0]]), jax.random.key(0), jnp.array([5.0, 0])
    xs = in_wind(filt, start, key, 0.0, wind, noise, 400, delay, east)[0][0]
    return filt.dt * np.flatnonzero(xs[:, 0] >= 19.5)[0], float(20 - xs[-1, 0])


def room():
    (robust, plain), least, failed = room_filters(), np.inf, 0
    for key in jax.random.split(jax.random.key(0), 10):
        xs, out = in_wind(robust, robust.safe_set.sample(key, 500), key, 10.0, 1.0, 0.005, 2000, 2)
        least, failed = min(least, depths(xs).min()), failed + int(np.sum(~out.ok))
    starts = robust.safe_set.sample(key, 500)
    escapes = np.mean(depths(in_wind(plain, starts, key, 10.0, 1.0, 0.005, 2000, 2)[0]).min(1) < 0)
    xs, out = in_wind(robust, starts, key, 10.0, 4.0, 0.005, 2000, 2)
    gone = depths(xs) < 0
    found = cj.falsify(robust, hostile(10.0, 2, 60), uncertainty=WORLD, t1=10.0)
    print(f"  10,000,000 steps: least margin {least:.3f} m; undesigned, {escapes:.0%} escape")
    print(f"  at 4 times the wind {gone.any(axis=1).mean():.0%} leave; falsify: {found.margin:.3f}")
    (slow, gap), quick = crossing(robust, 0.0, 0.005, 2), crossing(plain, 0.0, 0.0, 0)[0]
    return [
        least > 0 and escapes > 0 and gone.any() and not found.found,
        judge("calls that are not ok", failed, most=0),
        judge("calls that are ok while outside, beyond the bounds", np.sum(out.ok & gone), most=0),
        judge("distance from the wall at rest", gap, most=0.5),
        judge("crossing, over the time without uncertainty", slow / quick, most=1.4),
    ]


def arm():
    world, system = cj.Uncertainty(spread={"masses": 0.2}), cj.systems.TwoLinkArm(gravity=9.81)
    limits = dict(inputs=cj.Box(-40, 40), velocity=cj.Box(-3, 3), dt=0.005)
    filt = cj.design(system, hexagon(), **limits, uncertainty=world)
    result = cj.evaluate(filt, hostile(60.0, 2, 150), runs=512, t1=5.0, uncertainty=world)
    print(
        f"  arm: braking {np.round(filt.safe_set.braking.radius, 2)}, {result.excursions} strayed"
    )
    return [judge("arm with masses off by 20%, unsafe runs of 512", result.unsafe, most=0)]


def panda(steps=20_000):
    robot, rng = robots.panda(), np.random.default_rng(0)
    loaded = robots.panda(payload=1.0, payload_link="panda_hand")
    limits = dict(inputs=robot.inputs, velocity=robot.velocity, dt=0.001)
    filt = cj.design(robot, robot.region, **limits, uncertainty=cj.Uncertainty(plant=loaded))
    step, (lower, upper), met = cj.compile(filt), robot.region.bounds, []
    print(f"  Panda: braking {np.round(filt.safe_set.braking.radius, 1)}")
    for mass in 0.0, 0.5, 1.0:
        model = robots.panda_in_mujoco()
        _add_point_mass(model, "panda_hand", mass)
        model.opt.timestep, model.opt.integrator = 0.001, mujoco.mjtIntegrator.mjINT_RK4
        data, xs, failed = mujoco.MjData(model), [], 0
        data.qpos = (lower + upper) / 2
        for k in range(steps):
            if k % 700 == 0:
                push = np.asarray(robot.inputs.upper) * rng.normal(size=7)
            xs.append(np.r_[data.qpos, data.qvel])
            out = step(xs[-1], push)
            data.qfrc_applied, failed = out.u, failed + (not out.ok)
            mujoco.mj_step(model, data)
        q, v = np.split(np.array(xs), 2, axis=1)
        margin, speed = np.minimum(q - lower, upper - q).min(), 1 + excess(robot.velocity, v)
        print(
            f"  {mass} kg: {margin:.4f} rad from a limit, {speed:.1%} of a speed, {failed} not ok"
        )
        met.append(margin >= 0 and speed <= 1)
    return met


def _add_point_mass(model, name, mass):
    """At the body's origin."""
    body, turn = model.body(name), np.zeros(9)
    mujoco.mju_quat2Mat(turn, body.iquat)
    turn, total, offset = turn.reshape(3, 3), body.mass[0] + mass, body.ipos.copy()
    inertia = turn @ np.diag(body.inertia) @ turn.T
    inertia += (
        body.mass[0] * mass / total * (offset @ offset * np.eye(3) - np.outer(offset, offset))
    )
    body.inertia, axes = np.linalg.eigh(inertia)
    mujoco.mju_mat2Quat(body.iquat, (axes * np.linalg.det(axes)).ravel())
    body.ipos, body.mass = offset * body.mass[0] / total, total
    mujoco.mj_setConst(model, mujoco.MjData(model))


def flight_home(rule, filtered=True):
    """The seconds that a pilot takes to be back inside, from 30 m out."""
    field, limits = (
        cj.Region.box([0, 0], [200, 200]),
        dict(inputs=cj.Ball(5.0), velocity=cj.Ball(15.0)),
    )
    filt = cj.design(POINT, field, **limits, dt=0.05, rule=rule)
    run = cj.simulate(filt, _pilot, [-30.0, 100, 0, 0], 20.0, filtered=filtered)
    return float(run.ts[np.flatnonzero(run.xs[:, 0] >= 0)[0]])


def _pilot(t, x):
    return jnp.array([8.0, 0.0]) - x[2:]


def main():
    alone = flight_home("brake", filtered=False)
    home = [
        judge(f"flight home, {rule} rule, over unfiltered", flight_home(rule) / alone, most=1.2)
        for rule in ("brake", "bounded")
    ]
    return all([*home, *room(), *arm(), *panda()])
