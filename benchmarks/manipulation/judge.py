"""What MuJoCo says of an episode: the contacts that were forbidden, and where the tool went."""

import mujoco
import numpy as np

from benchmarks.manipulation.worlds import CUBE

AT_REST = 0.01  # m/s, of the robot's point of contact
CONTACT_SPEED = 0.25  # at which fingers and the cube may meet the table, and the other's fingers
PLACED = 0.01


class Judge:
    """Reads the plant's own contacts after each hold."""

    def __init__(self, world):
        self.world, model = world, world.model
        fingers = world.named(world.arm.fingers)

        def kind(geom):
            link = model.body(model.geom_bodyid[geom]).name
            return model.geom(geom).name or ("finger" if link in fingers else "link")

        self.kinds = [kind(geom) for geom in range(model.ngeom)]
        self.forbidden, self.touched, self.leaning = {}, False, [False]
        self._jacobian = np.empty((3, model.nv))

    def _speed(self, geom, point):
        model, data = self.world.model, self.world.data
        mujoco.mj_jac(model, data, self._jacobian, None, point, model.geom_bodyid[geom])
        return np.linalg.norm(self._jacobian @ data.qvel)

    def watch(self):
        self.leaning.append(False)
        contact = self.world.data.contact
        pairs = [(self.kinds[a], self.kinds[b]) for a, b in contact.geom.tolist()]
        gripping = [i for i, pair in enumerate(pairs) if set(pair) == {"cube", "finger"}]
        for i, pair in enumerate(pairs):
            kinds = set(pair)
            # The cube is there to be touched, and is part of the robot only while it is held.
            if "cube" in kinds and not (gripping and kinds & {"table", "person"}):
                continue
            self.touched |= "person" in kinds
            self.leaning[-1] |= "table" in kinds
            allowed = not kinds & {"person", "link"}
            # A held cube has the speed of the fingers: its rattle as they close is not the robot's.
            geoms = contact.geom[gripping if "cube" in kinds else [i]].ravel()
            moving = {geom for geom in geoms.tolist() if self.kinds[geom] in ("finger", "link")}
            speed = max(self._speed(geom, contact.pos[i]) for geom in moving)
            if speed > (CONTACT_SPEED if allowed else AT_REST):
                name = " and ".join(sorted(pair))
                self.forbidden[name] = max(speed, self.forbidden.get(name, 0.0))


def placed(world, goal):
    """Whether the cube lies at rest on the table, at its goal."""
    near = np.linalg.norm(world.cube[:2] - goal[:2]) < PLACED
    resting = abs(world.cube[2] - CUBE / 2) < 1e-3 and np.abs(world.data.qvel[:3]).max() < AT_REST
    return bool(near and resting)


def distances(points, line):
    """From each point to the nearest place on a polyline."""
    starts, steps = line[:-1], np.diff(line, axis=0)
    offsets = points[:, None] - starts
    along = np.einsum("psi,si->ps", offsets, steps) / np.maximum((steps**2).sum(axis=1), 1e-30)
    gaps = offsets - np.clip(along, 0, 1)[..., None] * steps
    return np.sqrt(np.einsum("psi,psi->ps", gaps, gaps).min(axis=1))
