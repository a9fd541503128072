"""Names and units for the axes of a picture."""

from collections.abc import Sequence
from typing import NamedTuple

from .._filter import SafetyFilter
from .._geometry import Region
from .._robots.joints import joints_of
from .._robots.robot import KinematicRobot, Robot
from .._simulate.experiment import AnyFilter
from .._systems.base import System
from .._systems.builtin import DoubleIntegrator, TwoLinkArm
from .._systems.fixed_wing import FixedWing
from .._systems.layout import Layout
from .._systems.multirotor import Multirotor
from .._systems.ode import OdeLayout
from .._systems.underactuated import CartPole, SprungLoad

_BUILT_IN: dict[type, tuple[tuple[str, str], ...]] = {
    TwoLinkArm: (("shoulder", "rad"), ("elbow", "rad")),
    CartPole: (("cart", "m"), ("pole", "rad")),
    SprungLoad: (("cart", "m"), ("load", "m")),
    FixedWing: (("east", "m"), ("north", "m"), ("height", "m")),
}
_FLIGHT = ("heading", "rad"), ("airspeed", "m/s"), ("bank", "rad"), ("climb rate", "m/s")
_CONTROLS = ("airspeed rate", "m/s²"), ("roll rate", "rad/s"), ("vertical acceleration", "m/s²")
_FORCES = {"m": "N", "rad": "N·m"}


class Label(NamedTuple):
    name: str
    unit: str = ""

    def __str__(self) -> str:
        text = f"{self.name} ({self.unit})" if self.unit else self.name
        return text.replace("$", r"\$")  # or matplotlib would read a formula


# What can name the axes: (name, unit) pairs, or something that knows them.
Labels = Sequence[tuple[str, str]] | AnyFilter | System | Region | None


def one_filter(filt: AnyFilter) -> SafetyFilter:
    return filt if isinstance(filt, SafetyFilter) else filt.filter


def in_space(n: int, symbol: str = "q") -> list[Label]:
    if n > 3:
        return [Label(f"{symbol}[{axis}]") for axis in range(n)]
    return [Label(name, "m") for name in "xyz"[:n]]


def positions(n: int, *sources: Labels) -> list[Label]:
    """From the first source that knows: (name, unit) pairs, a filter, a system or a region."""
    odes = [one for one in map(layout_of, sources) if isinstance(one, OdeLayout)]
    for source in sources:
        if found := _known_to(source):
            if len(found) not in (n, *(one.size for one in odes)):
                raise ValueError(f"labels must name {n} coordinates, got {len(found)}.")
            return found[:n]
    return [Label(f"{'x' if odes else 'q'}[{axis}]") for axis in range(n)]


def layout_of(source: Labels) -> Layout | None:
    if isinstance(source, AnyFilter):
        return one_filter(source).system.layout
    return source.layout if isinstance(source, System) else None


def _known_to(source: Labels) -> list[Label]:
    if isinstance(source, AnyFilter):
        filt = one_filter(source)
        return _known_to(filt.safe_set.region) or _known_to(filt.system)
    if isinstance(source, Region):
        mapped = source.frame is not None and source.dim <= 3
        return [Label(name, "m") for name in ("east", "north", "up")[: source.dim * mapped]]
    if isinstance(source, Robot):
        return list(map(Label, source.joint_names, source.joint_units))
    if isinstance(source, DoubleIntegrator | Multirotor):
        return in_space(source.n)
    if isinstance(source, System) and source.layout.velocities:
        return in_space(source.layout.dim)
    pairs = _BUILT_IN.get(type(source), ()) if isinstance(source, System | None) else source
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"labels must be a filter, or (name, unit) pairs; got {source!r}.")
    return [Label(str(name), str(unit)) for name, unit in pairs]


def rates(labels: Sequence[Label], per: str = "/s") -> list[Label]:
    return [Label(name.replace("q[", "v["), unit and unit + per) for name, unit in labels]


def velocities(system: System, labels: Sequence[Label], stated: Labels = None) -> list[Label]:
    """Of all that is not the position. For an ODE, `stated` may name the whole state."""
    if not isinstance(layout := system.layout, OdeLayout):
        return [Label(one.name, one.unit) for one in layout.velocities] or rates(labels)
    if len(whole := _known_to(stated)) == layout.size:
        return whole[layout.dim :]
    if isinstance(system, FixedWing):
        return [Label(*pair) for pair in _FLIGHT]
    return [Label(f"x[{entry}]") for entry in range(layout.dim, layout.size)]


def inputs(system: System, labels: Sequence[Label]) -> list[Label]:
    if named := system.layout.velocities:
        return [Label(one.rate, f"{one.unit}/s".replace("/s/s", "/s²")) for one in named]
    if isinstance(system, FixedWing):
        return [Label(*pair) for pair in _CONTROLS]
    if isinstance(system, KinematicRobot | Multirotor):
        return rates(labels, "/s²")
    is_known = isinstance(system, (DoubleIntegrator, *_BUILT_IN))
    if is_known or (isinstance(system, Robot) and joints_of(system._description).gears is None):
        return [
            Label(name.replace("q[", "u["), _FORCES.get(unit, ""))
            for name, unit in labels[: system.m]
        ]
    return [Label(f"u[{axis}]") for axis in range(system.m)]


def shared_unit(labels: Sequence[Label]) -> str:
    units = {label.unit for label in labels}
    return units.pop() if len(units) == 1 else ""
