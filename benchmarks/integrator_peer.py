"""The implicit filters of `run-time-assurance` on its own problem of a mass that nears a wall.

That package needs an old JAX, so this is a script for an environment of its own. It reads states as
JSON on stdin, and prints the median seconds of a call for each filter.
"""

import json
import sys
import time

import numpy as np

DT, WINDOW = 0.05, 2.0

if __name__ == "__main__":
    from run_time_assurance.zoo.integrators import integrator_1d

    states, found = np.array(json.load(sys.stdin)), {}
    for name in "ImplicitSwitching", "ImplicitOptimization":
        # In release 1.18.6, the second of them cannot trace its own integrator.
        eager = ["pred_state", "integrate", "generate_barrier_constraint_mats"]
        options = dict(jit_compile_dict=dict.fromkeys(eager, False)) if found else {}
        kind = getattr(integrator_1d, f"Integrator1dDocking{name}RTA")
        peer = kind(backup_window=WINDOW, **options)
        spent = []
        for x in states:
            began = time.perf_counter()
            np.asarray(peer.filter_control(x, DT, np.ones(1)))
            spent.append(time.perf_counter() - began)
        found[name] = np.median(spent)
    print(json.dumps(found))
