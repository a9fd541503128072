"""Whether a tracking error leaves a place to rest."""

import numpy as np
from scipy.optimize import linprog

from .._geometry import cell_faces
from .._safe_set import SafeSet


def check_room(safe_set: SafeSet) -> None:
    stopping = safe_set._states().stopping
    assert stopping.bounds is not None
    normals, offsets = (np.asarray(part, float) for part in cell_faces(safe_set.region))
    box = np.asarray(stopping.bounds.at_end(stopping.brake, 0 * safe_set.gamma))
    heights = offsets - np.abs(normals) @ box - float(stopping.stand_off)
    if not any(
        linprog(np.zeros(len(box)), A_ub=-a, b_ub=b, bounds=(None, None)).success
        for a, b in zip(normals, heights, strict=True)
    ):
        raise ValueError("This tracking_error leaves no place in the region to rest. Lower it.")
