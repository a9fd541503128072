"""The filter, as the script that a user would write. The hunt runs that text, and prints it."""

import itertools

import numpy as np

from . import world as w
from .situation import SCANS

_BRAKES = {
    "bounded": {"rule": '"bounded"'},
    "paper": {"rule": '"brake"'},
    "swerve": {"backup": "cj.backups.Swerve()"},
    "lqr": {"backup": "cj.backups.LQR()"},
}
_CARELESS = '''
class Careless(cj.solvers.ActiveSet):
    """It heeds no row, so safety is left to the guard."""

    def _minimise(self, problem):
        from cbfjax._solvers.problem import Problem, on_floors

        p = problem.p if problem.p.ndim == 1 else jnp.diag(problem.p)
        return on_floors(Problem(p, problem.q, problem.g, problem.h, floors=problem.floors))

'''
_OWN = """
class Below(cj.constraints.Constraint):
    assumptions = property(lambda self: {{"a half-plane is convex": "derived"}})

    def margins(self, segment):
        return ({} - jnp.stack([segment.start, segment.end]).sum(axis=1)) / 2**0.5

"""
_STATES = {
    "approach": f"{w.DOCKING} - speed"
    f" + {w.NEARING} * jnp.linalg.norm(q - np.array({w.PIT.tolist()}, x.dtype))",
    "lead": f"given[0] - q[0] - {w.HEADWAY} * speed + (given[1] ** 2"
    f" - jnp.maximum(given[1] - {w.LEAD_BRAKING} * t, 0) ** 2) / {2 * w.LEAD_BRAKING}",
    "door": f"jnp.where((given[0] + t) % {w.DOOR_PERIOD} < {w.DOOR_PERIOD / 2},"
    f" jnp.abs(q[0] - {w.DOOR}) - {w.DOOR_WIDTH}, 1.0)",
}
_STATE = """
def h(t, x, given):
    q, speed = (x[:2] - np.array({0}, x.dtype)) / {1}, jnp.linalg.norm(x[{2}]) / {1}
    return {3}

"""
_SWINGING = """
def swinging(q):
    angle = (q[0] - {0}) / {1}
    return (q + {2} * jnp.array([jnp.cos(angle), jnp.sin(angle)]))[None]

"""
_FIELD = """
def field(centres, radii):
    grid = jnp.stack(jnp.meshgrid(jnp.arange(61), jnp.arange(51), indexing="ij"), -1) * {0}
    distances = jnp.linalg.norm(grid[None] - centres[:, None, None], axis=-1) - radii[:, None, None]
    return cj.Obstacles.field(distances.min(0).astype(radii.dtype), {1}, {0})

"""


def shown(value):
    """To 12 digits, which hides the rounding of a change of units."""
    if np.ndim(value):
        return f"[{', '.join(map(shown, value))}]"
    return repr(float(f"{value:.12g}"))


def source(world):
    """It defines `filt`, and `call(x, wanted, seen, **more)`, which takes arrays alone."""
    situation = world.situation
    lines = ["import jax", "import jax.numpy as jnp", "import numpy as np", "import cbfjax as cj"]
    lines += ["", f'jax.config.update("jax_enable_x64", {situation.precision != "float32"})']
    lines += [_CARELESS] * situation.has("solver")
    lines += [f"region = cj.Region.from_polygon({shown(world.placed(world.outline))})"]
    definitions, constraints = _constraints(world)
    options = _robot(world) | {"dt": world.dt, "constraints": f"[{', '.join(constraints)}]"}
    options |= _BRAKES[situation.brake]
    options |= {"union": '"blend"'} if situation.region == "blend" else {}
    options |= {"solver": "Careless()"} if situation.has("solver") else {}
    if stated := _uncertainty(world):
        options["uncertainty"] = f"cj.Uncertainty({', '.join(stated)})"
    lines += [*definitions, "filt = cj.design(", f"    {options.pop('system')},", "    region,"]
    lines += [*(f"    {name}={value}," for name, value in options.items()), ")", *_wrapper(world)]
    command = "velocity=wanted" if world.takes_velocity else "wanted"
    lines += [*_sensor(world), "", "", "def call(x, wanted, seen, **more):"]
    return "\n".join([*lines, f"    return filt(x, {command}, obstacles=sense(*seen), **more)\n"])


def _robot(world):
    coupled, metre = world.situation.has("limits"), world.metre
    force, top = world.push * world.per_input, world.top * world.per_velocity
    bottom, inputs = world.bottom * world.per_velocity, f"cj.Box({shown(-force)}, {shown(force)})"
    system, velocity = "cj.systems.DifferentialDrive()", f"cj.Box({shown(bottom)}, {shown(top)})"
    if world.steers:
        grip = f", grip={shown(metre * world.grip)}" * coupled
        system = f"cj.systems.Car({shown(metre * w.WHEELBASE)}, {top[1]}{grip})"
        velocity = f"cj.Box({shown(bottom[0])}, {shown(top[0])})"
    elif world.strafes:
        system, signs = "cj.systems.Omnidirectional()", list(itertools.product((1, -1), repeat=3))
        rims = shown(signs * world.wheel * metre / world.per_velocity)
        velocity += f" & cj.Polytope({rims}, {shown([top[0]] * 8)})" * coupled
    elif world.rolls and coupled:
        velocity += f" & {system}.wheel_limits({shown(metre * w.TRACK)}, {shown(top[0])})"
    elif not world.rolls:
        system = f"cj.systems.DoubleIntegrator(2, {world.mass})"
        if coupled:
            inputs, velocity = f"cj.Ball({shown(force[0])})", f"cj.Ball({shown(top[0])})"
    return {"system": system, "inputs": inputs, "velocity": velocity}


def _constraints(world):
    situation, metre, definitions, listed = world.situation, world.metre, [], []
    body = f"cj.Body.ball({shown(metre * w.RADIUS)})"
    if situation.has("body") and world.rolls:
        corners = metre * w.FOOTPRINT * [[1, 1], [-1, 1], [-1, -1], [1, -1]]
        body = f"cj.Body.footprint({shown(corners)})"
        listed += ["cj.constraints.Inside(body, region)"]
    elif situation.has("body"):
        definitions += [_SWINGING.format(*map(shown, (world.zero[0], metre, metre * w.HANDLE)))]
        body = f"cj.Body(swinging, {shown(metre * w.RADIUS)}, curvature={shown(w.HANDLE / metre)})"
    definitions += [f"body = {body}"] * (situation.avoids or situation.has("body"))
    if situation.constraint == "posts":
        posts = f"cj.Obstacles({shown(world.placed(w.POSTS))}, {shown(metre * w.POST)})"
        listed += [f"cj.constraints.Avoid(body, {posts})"]
    elif situation.avoids:
        listed += ["cj.constraints.Avoid(body)"]
    if situation.constraint == "function":
        pit, square = shown(world.placed(w.PIT)), shown((metre * w.PIT_RADIUS) ** 2)
        h = f"lambda q: jnp.sum((q - jnp.array({pit}, q.dtype)) ** 2) - {square}"
        listed += [f"cj.constraints.Function({h}, curvature=2.0)"]
    if situation.constraint == "own":
        definitions += [_OWN.format(shown(metre * w.DIAGONAL + world.zero.sum()))]
        listed += ["Below()"]
    if h := _STATES.get(situation.constraint):
        speeds = "3:-1" if world.rolls else "2:"
        definitions += [_STATE.format(shown(world.zero[:2]), shown(metre), speeds, h)]
        listed += ["cj.constraints.State(h)"]
    if situation.constraint == "zone":
        zone = f"cj.Region.from_polygon({shown(world.placed(w.ZONE))})"
        listed += [f"cj.constraints.SpeedZone({zone}, {shown(metre * w.ZONE_SPEED)})"]
    return definitions, listed


def _uncertainty(world):
    lag = shown(world.lags[0]) if not np.ptp(world.lags) else f"({shown(world.lags)[1:-1]})"
    stated = {
        "misplaced": f"obstacle_error={shown(world.metre * world.misplaced)}",
        "disturbance": f"disturbance={shown(world.wind * world.per_input)}",
        "noise": f"noise={shown(world.noise * world.per_state)}",
        "spread": f'spread={{"mass": {w.SPREAD}}}',
        "delay": f"delay={shown(world.delay * world.dt)}",
        "missed": f"missed={world.missed}",
        "lag": f"lag={lag}" + ", smoothing=0.1" * (world.situation.lag == "smoothing"),
    }
    return [text for axis, text in stated.items() if world.situation.has(axis)]


def _wrapper(world):
    jerk = world.metre * world.push[0] / (2 * world.dt)
    return {
        "none": [],
        "setpoints": ["filt = cj.SetpointFilter(filt)"],
        "tracking": [f"filt = cj.SetpointFilter(filt, {shown(world.metre * world.tracking)})"],
        "jerk": [f"filt = cj.SetpointFilter(filt, jerk={shown(1.01 * jerk)})"],
        "fleet": [f"filt = cj.Fleet(filt, {shown(world.metre * w.RADIUS)})"],
    }[world.situation.wrapper]


def _sensor(world):
    """`sense` takes what `sensors.reading` gives."""
    sensor, metre, speed = world.situation.sensor, world.metre, shown(world.metre * w.WALKING)
    if sensor == "field":
        return [_FIELD.format(shown(metre * w.CELL), shown(world.placed(-1.0))), "sense = field"]
    if sensor in SCANS:
        reach = shown(metre * w.MAX_RANGE)
        return [
            f"angles = np.linspace(-np.pi, np.pi, {len(world.angles)}, endpoint=False)",
            f"sense = lambda ranges, pose: cj.Obstacles.scan(ranges, angles, {reach}, pose)",
        ]
    most = shown(metre * w.SWERVING)
    sense = {
        "none": ": None",
        "balls": " centres, radii, mask: cj.Obstacles(centres, radii, mask=mask)",
        "people": f" centres, radii, mask: cj.Obstacles(centres, radii, None, {speed}, mask)",
        "movers": " centres, radii, mask, w: cj.Obstacles(centres, radii, w, mask=mask)",
        "swervers": f" c, r, mask, w: cj.Obstacles(c, r, w, mask=mask, acceleration={most})",
        "boxes": " centres, half, angle, mask: cj.Obstacles.boxes(centres, half, angle, mask=mask)",
    }
    return [f"sense = lambda{sense[sensor]}"]
