"""RotorPy's quadrotors, with aerodynamics and wind, under a filter that was fitted to one log."""

import importlib

import jax
import numpy as np
import torch
from rotorpy.vehicles.multirotor import BatchedMultirotor, BatchedMultirotorParams

import cbfjax as cj

DT, STEP, WIND, SMOOTHING = 0.02, 0.005, 1.0, 0.15
LOWER, UPPER = np.array([0.0, 0, 0]), np.array([20.0, 20, 8])
# The Hummingbird's drag is three times as high, and far from linear in a tilted, fast flight.
SPEEDS = {"crazyflie": 4.0, "hummingbird": 3.0}
LIMITS = {"crazyflie": {}, "hummingbird": dict(max_tilt=0.45, max_thrust=1.35, min_thrust=0.72)}


class Flights:
    """Each drone has a wind of its own, which veers and swells up to `WIND` m/s."""

    def __init__(self, name, starts, rng):
        own = importlib.import_module(f"rotorpy.vehicles.{name}_params").quad_params
        count, device = len(starts), torch.device("cpu")
        hover = np.sqrt(own["mass"] * 9.81 / 4 / own["k_eta"])
        zeros, upright = np.zeros((count, 3)), np.tile([0.0, 0, 0, 1], (count, 1))
        state = dict(
            x=starts, v=zeros, q=upright, w=zeros, wind=zeros, rotor_speeds=0 * upright + hover
        )
        self.state, self.t = {key: torch.tensor(value) for key, value in state.items()}, 0.0
        self.rates, self.phases = rng.uniform(0.2, 1.0, (2, count, 3)) * [[[1]], [[8]]]
        parameters = BatchedMultirotorParams([own] * count, count, device)
        self.plant = BatchedMultirotor(
            parameters, count, self.state, device, "cmd_acc", True, "rk4"
        )

    @property
    def x(self):
        return np.hstack([self.state["x"].numpy(), self.state["v"].numpy()])

    def hold(self, u):
        """The states within one hold."""
        thrust, seen = torch.tensor(np.asarray(u) + np.array([0, 0, 9.81])), []
        for _ in range(round(DT / STEP)):
            wind = WIND * np.sin(self.rates * self.t + self.phases) * [1, 1, 0.3]
            self.state["wind"] = torch.tensor(wind)
            self.state, self.t = (
                self.plant.step(self.state, {"cmd_acc": thrust}, STEP, torch.arange(len(u))),
                self.t + STEP,
            )
            seen.append(self.x)
        return seen


def logged(name, rng, seconds=30):
    """Smoothed steps of full size in random directions, which turn back at the speed limit."""
    flight, rows, limits = (
        Flights(name, np.zeros((1, 3)), rng),
        [],
        cj.systems.Multirotor(**LIMITS[name]).inputs,
    )
    level, climb = (
        float(limits.parts[0].radius[0]),
        np.array(jax.tree.leaves(limits.parts[1]))[:, 2],
    )
    direction, u = np.ones(3), np.zeros(3)
    for _ in range(round(seconds / DT)):
        direction, v = rng.normal(size=3) if rng.random() < 0.025 else direction, flight.x[0, 3:]
        direction = np.where(
            (np.abs(v + 0.4 * u) > SPEEDS[name]) & (direction * v > 0), -direction, direction
        )
        full = [
            *level * direction[:2] / np.linalg.norm(direction[:2]),
            climb[int(direction[2] > 0)],
        ]
        u = full + (u - full) * np.exp(-DT / SMOOTHING)
        rows.append([flight.t, *u, *v + 0.005 * rng.normal(size=3)])
        flight.hold([u])
    return dict(zip(["t", "ax", "ay", "az", "vx", "vy", "vz"], np.transpose(rows), strict=True))


def designed(name, log):
    columns = dict(commands=["ax", "ay", "az"], velocities=["vx", "vy", "vz"])
    found = cj.fit(log, **columns, dt=DT, smoothing=SMOOTHING)
    drone, limits = (
        cj.systems.Multirotor(drag=found.drag, **LIMITS[name]),
        cj.Box(-SPEEDS[name], SPEEDS[name]),
    )
    options = dict(inputs=drone.inputs, velocity=limits, dt=DT, uncertainty=found.uncertainty)
    return found, cj.design(drone, cj.Region.box(LOWER, UPPER), **options)


def flown(name, filt, rng, count, seconds):
    flights = Flights(name, rng.uniform(LOWER + 2, UPPER - 2, (count, 3)), rng)
    call = jax.jit(
        jax.vmap(lambda x, u, pending, acting: filt(x, u, pending=pending, acting=acting))
    )
    acting, queue = (
        np.zeros((count, 2, 3)),
        np.zeros((count, round(filt.uncertainty.delay / DT), 3)),
    )
    patience, directions = np.geomspace(10, 500, count), rng.normal(size=(count, 3))
    states, oks = [], []
    for _ in range(round(seconds / DT)):
        turns = rng.random(count) * patience < 1
        directions = np.where(turns[:, None], rng.normal(size=(count, 3)), directions)
        out = call(flights.x, 20 * directions, queue, acting)
        acting, queue = out.acting, np.concatenate([queue, out.u[:, None]], axis=1)
        states += flights.hold(queue[:, 0])
        queue, oks = queue[:, 1:], [*oks, out.ok]
    return np.array(states), np.array(oks)


def main(count=100, seconds=16):
    torch.set_num_threads(1)
    passed = True
    for name in LIMITS:
        rng = np.random.default_rng(0)
        found, filt = designed(name, logged(name, rng))
        states, oks = flown(name, filt, rng, count, seconds)
        depths = np.minimum(states[..., :3] - LOWER, UPPER - states[..., :3])
        escapes, wall = int(np.sum(~(depths.min(axis=(0, 2)) >= 0))), depths[..., :2].min()
        share = np.abs(states[..., 3:]).max() / SPEEDS[name]
        verdict = cj.certify(filt).verdict
        print(f"{name}: {found!r}\n  {verdict}; {escapes} of {count} flights escape")
        print(f"  {oks.mean():.3%} ok, {share:.1%} of the speed limit, {wall:.2f} m from a wall")
        passed &= not escapes and oks.mean() >= 0.999 and 0.85 <= share <= 1 and wall <= 0.3
        passed &= verdict != "refuted"
    return passed
