"""Docking flights, and the `run-time-assurance` package's filters on them.

That package needs an old JAX, so this file also runs as a script in an environment of its own. It
reads the starts as JSON on stdin, and prints the figures of each filter.
"""

import json
import sys
import time

import numpy as np
from scipy.linalg import expm

MASS, N, DT, INSTANTS, DOCKED, LONGEST = 12.0, 0.001027, 1.0, 16, 0.5, 900
_PEERS = "ExplicitSwitching", "ImplicitSwitching", "ExplicitOptimization", "ImplicitOptimization"
_RATES = np.zeros((6, 6))
_RATES[[0, 1, 2, 2, 3, 2, 3], [2, 3, 0, 3, 2, 4, 5]] = (
    1,
    1,
    3 * N**2,
    2 * N,
    -2 * N,
    *[1 / MASS] * 2,
)
_FLOWS = np.stack([expm(_RATES * DT * k / INSTANTS)[:4] for k in range(1, INSTANTS + 1)])


def held(xs, us):
    """The exact next states, and the least room under the speed limit during the hold."""
    path = np.concatenate([xs, us], -1) @ _FLOWS.transpose(0, 2, 1)
    rooms = (
        0.2 + 2 * N * np.hypot(path[..., 0], path[..., 1]) - np.hypot(path[..., 2], path[..., 3])
    )
    return path[-1], rooms.min(0)


def flown(call, starts):
    """Means of the time to dock and of Δv, the least room, and the seconds that a call takes."""
    times, fuels, least, spent = [], [], np.inf, []
    for x in np.array(starts, float):
        times.append(0.0)
        fuels.append(0.0)
        while np.hypot(*x[:2]) > DOCKED and times[-1] < LONGEST:
            wanted, began = np.clip(-0.2 * x[:2] - 3 * x[2:], -1, 1), time.perf_counter()
            u = np.clip(np.asarray(call(x, wanted), float), -1, 1)
            spent.append(time.perf_counter() - began)
            (x,), (room,) = held(x[None], u[None])
            times[-1] += DT
            fuels[-1] += np.abs(u).sum() * DT / MASS
            least = min(least, room)
    return dict(time=np.mean(times), fuel=np.mean(fuels), room=least, call=np.median(spent))


if __name__ == "__main__":
    from run_time_assurance.zoo.cwh import docking_2d

    starts, found = json.load(sys.stdin), {}
    for name in _PEERS:
        # In release 1.18.6, the last of them cannot trace its own integrator.
        eager = dict.fromkeys(
            ["pred_state", "integrate", "generate_barrier_constraint_mats"], False
        )
        options = dict(jit_compile_dict=eager) if name == _PEERS[-1] else {}
        peer = getattr(docking_2d, f"Docking2d{name}RTA")(**options)
        found[name] = flown(lambda x, u, peer=peer: peer.filter_control(x, DT, u), starts)
    print(json.dumps(found))
