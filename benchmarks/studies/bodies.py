"""A whole Panda over a table among three balls, with MuJoCo as the plant and the judge."""

import time

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import cbfjax as cj
from benchmarks import robots
from benchmarks.hostile import excess
from benchmarks.timing import judge, medians
from benchmarks.workloads import half_changed

CENTRES, RADII = (
    np.array([[0.5, 0.4, 0.4], [-0.3, -0.4, 0.6], [0.3, -0.5, 0.9]]),
    np.array([0.1, 0.12, 0.08]),
)
HOME, LANES = np.array([0, -0.4, 0, -2.0, 0, 1.6, 0.8]), 64


def table_filter(robot):
    body, kinds = robot.body, cj.constraints
    above = cj.Region.from_halfspaces([[0, 0, 1]], [0], allow_unbounded=True)
    constraints = [
        kinds.Inside(body, above),
        kinds.Avoid(body, cj.Obstacles(CENTRES, RADII)),
        kinds.SelfCollision(body),
    ]
    limits = dict(inputs=robot.inputs, velocity=robot.velocity, dt=0.001)
    return cj.design(robot, robot.region, **limits, constraints=constraints)


def world():
    model = robots.panda_in_mujoco([robots.table(), *map(robots.ball, CENTRES, RADII)])
    model.opt.timestep, model.opt.integrator = 0.001, mujoco.mjtIntegrator.mjINT_RK4
    return model


def drive(control, model, starts, command, steps):
    """States, commands, results, and for each lane the steps with a contact.

    `command(k, lane, data)` gives a lane's nominal torque.
    """
    lanes, log, touched = [mujoco.MjData(model) for _ in starts], [], np.zeros(len(starts), int)
    for data, x in zip(lanes, np.asarray(starts), strict=True):
        data.qpos, data.qvel = x[:7], x[7:]
        mujoco.mj_forward(model, data)
    for k in range(steps):
        xs = np.array([np.r_[data.qpos, data.qvel] for data in lanes])
        u_noms = np.array([command(k, lane, data) for lane, data in enumerate(lanes)])
        out = jax.device_get(control(xs, u_noms))
        log.append((xs, u_noms, out))
        for lane, (data, u) in enumerate(zip(lanes, getattr(out, "u", out), strict=True)):
            data.qfrc_applied = u
            mujoco.mj_step(model, data)
            touched[lane] += any(
                "panda_link0" not in pair[:2] or "table" not in pair[:2]
                for pair in robots.contacts(model, data)
            )
    return *jax.tree.map(lambda *rows: np.stack(rows), *log), touched


def torque_for(model, data, acceleration):
    torque = np.zeros(7)
    mujoco.mj_mulM(model, data, torque, np.asarray(acceleration, float))
    return torque + data.qfrc_bias - data.qfrc_passive


def hostile_command(robot, model):
    """Half the lanes get raw torques, and half a stiff servo toward places past the limits."""
    draws = np.random.default_rng(0).normal(size=(100, LANES, 7))
    (lower, upper), efforts = robot.region.bounds, np.asarray(robot.inputs.upper)

    def command(k, lane, data):
        draw = draws[k // (400 if lane % 2 else 1200), lane]
        if lane % 2:
            return efforts * draw
        goal = (lower + upper) / 2 + draw * (upper - lower) / 2
        return torque_for(model, data, 100 * (goal - data.qpos) - 10 * data.qvel)

    return command


def useful(robot, model, control):
    """Lane 0 presses the hand on the table and sweeps it; lane 1 swings freely at half speed."""
    rated, rate = np.asarray(robot.velocity.upper), 2 * np.pi
    swing = rated / 2 / rate

    def command(k, lane, data):
        t = k / 1000
        if lane:
            goal, speed = HOME + swing * np.sin(rate * t), swing * rate * np.cos(rate * t)
            wanted = (
                -(rate**2) * (goal - HOME) + 100 * (goal - data.qpos) + 20 * (speed - data.qvel)
            )
        else:
            goal = np.array([-np.clip(t - 1.5, 0, 1) * 0.8, 0.9, 0, -2.0, 0, 2.8, 0.8])
            wanted = 40 * (goal - data.qpos) - 12 * data.qvel
        return torque_for(model, data, wanted)

    starts = np.tile(np.r_[HOME, rated / 2], (LANES, 1))[:2] * [[1] * 7 + [0] * 7, [1] * 14]

    def two(xs, us):
        out = control(np.resize(xs, (LANES, 14)), np.resize(us, (LANES, 7)))
        return jax.tree.map(lambda rows: np.asarray(rows)[:2], out)

    xs, u_noms, out, touched = drive(two, model, starts, command, 3000)
    data, heights, places = mujoco.MjData(model), [], []
    hand = [
        g
        for g in range(model.ngeom)
        if model.body(model.geom_bodyid[g]).name.endswith(("hand", "finger"))
    ]
    for data.qpos in xs[1500::50, 0, :7]:
        mujoco.mj_kinematics(model, data)
        heights.append(
            min(
                mujoco.mj_geomDistance(model, data, model.geom("table").id, g, 1.0, None)
                for g in hand
            )
        )
        places.append(data.body("panda_hand").xpos.copy())
    slid = np.linalg.norm(places[-1] - places[0])
    print(f"  the hand slides {slid:.2f} m, and comes within {100 * min(heights):.2f} cm")
    return [
        not touched.any() and out.ok.all(),
        judge("the hand's greatest height while it slides, in cm", 100 * max(heights), most=3),
        judge("the change of a free motion, in N m", np.abs(out.u - u_noms)[:, 1].max(), most=1e-9),
    ]


def centres_by_doubling(body, q):
    """`body.centres(q)` in a few stacked products, which cbfpy differentiates sooner."""
    centres = body.centres.unwrap()
    poses = jnp.concatenate([centres.chain.motions(q), jnp.eye(4)[None]])
    spans = np.array([*centres.chain.parents, -1]) % len(poses)
    while (spans != len(poses) - 1).any():
        poses, spans = jnp.sum(poses[spans][..., None] * poses[:, None], axis=2), spans[spans]
    return centres._place(poses[:, :3])


def against_cbfpy(robot, filt, model, starts):
    from benchmarks.obstacle_peer import cbfpy_among

    body = robot.body
    free, (first, second) = (
        np.setdiff1d(np.arange(len(body.radii)), body.fixed),
        np.array(body.pairs).T,
    )

    def distances(q):
        centres, radii = centres_by_doubling(body, q), body.radii
        balls = (
            jnp.linalg.norm(centres[free, None] - CENTRES[None], axis=2)
            - RADII[None]
            - radii[free, None]
        )
        pairs = (
            jnp.linalg.norm(centres[first] - centres[second], axis=1) - radii[first] - radii[second]
        )
        return jnp.concatenate([centres[free, 2] - radii[free], balls.ravel(), pairs])

    home = jnp.asarray(HOME)
    np.testing.assert_allclose(centres_by_doubling(body, home), body.centres(home), 0, 1e-12)
    ours, peer = (
        half_changed(filt, starts),
        jax.jit(jax.vmap(cbfpy_among(filt, distances, robot.velocity))),
    )
    times = medians({"cbfjax": ours, "cbfpy + ElastiQP": (peer, *ours[1:])}, 5, len(starts))
    efforts, command = np.asarray(robot.inputs.upper), hostile_command(robot, model)
    touched = drive(
        lambda *a: np.clip(peer(*a), -efforts, efforts), model, starts[:16], command, 4000
    )[3]
    print(f"  cbfpy touches in {np.sum(touched > 0)} of 16 runs of 4 s, in {touched.sum():,} steps")
    return judge(
        "a batch, against cbfpy + ElastiQP", times["cbfpy + ElastiQP"] / times["cbfjax"], 12
    )


def main():
    robot, model = robots.panda(), world()
    filt = table_filter(robot)
    starts, control = filt.safe_set.sample(jax.random.key(0), 512), jax.jit(jax.vmap(filt))
    print(f"  {robot.body}, {len(robot.body.pairs)} pairs")
    met = useful(robot, model, control)
    xs, u_noms, out, touched = drive(
        control, model, starts[:LANES], hostile_command(robot, model), 15_625
    )
    (lower, upper), q = robot.region.bounds, xs[..., :7]
    broken = np.any((q < lower) | (q > upper)) or excess(robot.velocity, xs[..., 7:]) > 0
    reached = np.abs(xs[..., 7:]).max(axis=(0, 1)) / robot.velocity.upper
    print(f"  {out.ok.size:,} steps: {np.sum(~out.ok)} not ok, guard {np.mean(out.guard > 0):.3%}")
    step, seconds = cj.compile(filt), []
    for x, u_nom in zip(xs[::500].reshape(-1, 14), u_noms[::500].reshape(-1, 7), strict=True):
        start = time.perf_counter()
        step(x, u_nom)
        seconds.append(time.perf_counter() - start)
    print(f"  one call: 99th percentile {1e3 * np.percentile(seconds, 99):.2f} ms")
    met += [
        not broken and excess(robot.inputs, out.u) <= 0,
        judge("steps with a contact", touched.sum(), most=0),
        judge("calls that fall to the brake, in %", 100 * np.mean(out.guard == 1), most=1),
        judge("least share of a rated speed", reached.min(), 0.9),
        judge("one hostile call, median ms", 1e3 * np.median(seconds), most=0.15),
    ]
    return all([*met, against_cbfpy(robot, filt, model, starts)])
