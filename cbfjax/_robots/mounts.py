"""Several descriptions as one, and each of them again by itself."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from .description import Actuator, Description, Link, Mount, frozen
from .tree import tree_of


def joined(parts: Mapping[str, tuple[Description, np.ndarray]]) -> Description:
    """Each part gets its prefix, and hangs from a nameless link at its pose."""
    fields: dict[str, tuple] = {
        field.name: () for field in dataclasses.fields(Description) if field.name != "sphere_count"
    }
    for prefix, (part, pose) in parts.items():
        fields["links"] += (Link("", -1, frozen(pose)),)
        mounted = _mounted(part, prefix, pose, len(fields["links"]))
        fields = {name: before + getattr(mounted, name) for name, before in fields.items()}
    whole = Description(**fields)  # type: ignore[arg-type]
    is_direct = all(part.actuators is None for part, _ in parts.values())
    actuators, scenery = None if is_direct else whole.actuators, (*dict.fromkeys(whole.scenery),)
    return dataclasses.replace(whole, actuators=actuators, scenery=scenery)


def _mounted(part: Description, prefix: str, pose: np.ndarray, start: int) -> Description:
    """The part, with its links numbered from `start`."""

    def geared(one: Actuator) -> Actuator:
        gears = tuple((prefix + joint, gear) for joint, gear in one.gears)
        return one._replace(name=prefix + one.name, gears=gears)

    direct = (Actuator(j, ((j, 1.0),), part.joints[j].effort) for j in tree_of(part).names)
    mounts = mounts_of(part) or (Mount("", 0, len(part.links), part.sphere_count),)
    renamed = _renamed(part, lambda name: prefix + name)
    return dataclasses.replace(
        renamed,
        links=tuple(link._replace(parent=link.parent + start) for link in renamed.links),
        actuators=tuple(map(geared, part.actuators or direct)),
        tendons=tuple(map(geared, part.tendons)),
        scenery=tuple(one._replace(frame=frozen(pose @ one.frame)) for one in part.scenery),
        sites=tuple(s._replace(name=prefix + s.name, link=s.link + start) for s in part.sites),
        mounts=tuple(
            Mount(prefix + one.prefix, one.start + start, one.stop + start, one.sphere_count)
            for one in mounts
        ),
        includes=part.includes,
    )


def mounts_of(description: Description) -> tuple[Mount, ...]:
    """A count of spheres for the whole is shared out by the links that need them."""
    mounts, count, own = description.mounts, description.sphere_count, dict(description.own_spheres)
    if count is None or not mounts:
        return mounts
    links = (description.links[one.start : one.stop] for one in mounts)
    needs = [sum(bool(link.shapes) and link.name not in own for link in part) for part in links]
    if count < sum(needs):
        raise ValueError(f"count must be at least {sum(needs)}, one for each link with a shape.")
    shares = np.diff(count * np.cumsum([0, *needs]) // max(sum(needs), 1)).tolist()
    return tuple(
        one._replace(sphere_count=n or None) for one, n in zip(mounts, shares, strict=True)
    )


def unmounted(description: Description, mount: Mount) -> Description:
    """What one robot's body depends on, as it was before it was joined."""
    links = tuple(
        link._replace(parent=max(link.parent - mount.start, -1))
        for link in description.links[mount.start : mount.stop]
    )
    names, joints = {link.name for link in links}, {link.joint.name for link in links if link.joint}
    own = Description(
        links,
        excluded=tuple(pair for pair in description.excluded if {*pair} <= names),
        included=tuple(pair for pair in description.included if {*pair} <= names),
        home=tuple(entry for entry in description.home if entry[0] in joints),
        sphere_count=mount.sphere_count,
        own_spheres=tuple(entry for entry in description.own_spheres if entry[0] in names),
        attached=tuple(entry for entry in description.attached if entry[0] in names),
    )
    return _renamed(own, lambda name: name.removeprefix(mount.prefix))


def _renamed(description: Description, rename: Callable[[str], str]) -> Description:
    """What a body depends on, with each name of a link or a joint changed."""

    def renamed(link: Link) -> Link:
        if joint := link.joint:
            mimic = joint.mimic and (rename(joint.mimic[0]), *joint.mimic[1:])
            joint = joint._replace(name=rename(joint.name), mimic=mimic)
        return link._replace(name=link.name and rename(link.name), joint=joint)

    return Description(
        tuple(map(renamed, description.links)),
        excluded=tuple((rename(a), rename(b)) for a, b in description.excluded),
        included=tuple((rename(a), rename(b)) for a, b in description.included),
        home=tuple((rename(joint), at) for joint, at in description.home),
        sphere_count=description.sphere_count,
        own_spheres=tuple((rename(link), rows) for link, rows in description.own_spheres),
        attached=tuple((rename(link), rows) for link, rows in description.attached),
    )
