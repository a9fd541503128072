"""A cart-pole and a Segway in NumPy, from their equations of motion, and hostile runs on them."""

import numpy as np

GRAVITY = 9.81


def _solved(xp, mass, forces, x):
    """The rates of (q, v), for a symmetric 2 × 2 mass matrix given as (a, b, d)."""
    (a, b, d), (first, second) = mass, forces
    size = a * d - b * b
    rates = x[..., 2], x[..., 3], (d * first - b * second) / size, (a * second - b * first) / size
    return xp.stack(rates, axis=-1)


def cart_pole(x, u, xp=np, cart=1.0, bob=0.1, length=0.5):
    sin, cos = xp.sin(x[..., 1]), xp.cos(x[..., 1])
    forces = u[..., 0] + bob * length * x[..., 3] ** 2 * sin, bob * GRAVITY * length * sin
    return _solved(xp, (cart + bob, bob * length * cos, bob * length**2), forces, x)


def segway(x, u, xp=np, body=45.0, wheels=7.5, radius=0.2, height=0.17, inertia=3.8, drag=0.6):
    """A motor's torque acts between the body and the wheels, whose mass counts their inertia."""
    sin, cos = xp.sin(x[..., 1]), xp.cos(x[..., 1])
    torque, moment = u[..., 0] - drag * (x[..., 2] / radius - x[..., 3]), body * height
    forces = torque / radius + moment * x[..., 3] ** 2 * sin, moment * GRAVITY * sin - torque
    return _solved(xp, (body + wheels, moment * cos, inertia + moment * height), forces, x)


def held(rates, xs, us, dt, steps=16):
    """The states after each of many short steps, by the three-eighths rule."""
    path, h = [], dt / steps
    for _ in range(steps):
        a = rates(xs, us)
        b = rates(xs + h * a / 3, us)
        c = rates(xs + h * (b - a / 3), us)
        xs = xs + h * (a + 3 * (b + c) + rates(xs + h * (a - b + c), us)) / 8
        path.append(xs)
    return np.array(path)


def hostile(rates, call, xs, dt, most_x, most_u, holds, push=0.0, queue=None):
    """The runs that broke a limit, the calls that were not ok, and the largest |x| of each kind.

    The drivers push flat out, topple the pole, or balance their way toward a place beyond a wall.
    """
    rng, count, xs = np.random.default_rng(0), len(xs), np.array(xs)
    largest, not_ok = np.zeros_like(xs), 0
    tempers, signs, gusts = np.zeros(count, int), np.ones(count), np.ones(count)
    rarely = 10 ** rng.uniform(-2.5, -0.5, count)
    for hold in range(holds):
        changes = (rng.random(count) < rarely) | (hold == 0)
        tempers = np.where(changes, rng.integers(4, size=count), tempers)
        signs = np.where(changes, rng.choice([-1, 1], count), signs)
        gusts = np.where(rng.random(count) < rarely[::-1], -gusts, gusts)
        balancing = xs @ [0.3, 4.0, 0.4, 0.9] - 0.6 * signs * most_x[0]
        wishes = signs, -np.sign(xs[:, 1] + 1e-9), balancing, 50 * rng.normal(size=count)
        out = call(xs, most_u * np.choose(tempers, wishes)[:, None], queue)
        us, not_ok = np.asarray(out.u), not_ok + int(np.sum(~np.asarray(out.ok)))
        assert np.all(np.abs(us) <= most_u)
        if queue is not None:
            us, queue = queue[:, 0], np.concatenate([queue[:, 1:], us[:, None]], axis=1)
        path = held(rates, xs, us + push * gusts[:, None], dt)
        xs, largest = path[-1], np.maximum(largest, np.abs(path).max(axis=0))
    return int(np.sum(~np.all(largest <= most_x, axis=1))), not_ok, largest.max(axis=0)
