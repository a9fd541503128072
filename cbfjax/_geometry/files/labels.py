"""What a zone's name and attributes say of it."""

import re
from collections.abc import Mapping
from typing import Any

from .drawing import Role, Zone, plain

_ROLE_KEYS = re.compile(r"(zone|fence|geofence|area)?(type|kind|role|class|category)|restriction")
_ROLES: dict[Role, str] = {
    "forbidden": r"exclu(sion|de|ded)|keepout|no(fly|go)|nfz|prohibited|forbidden|restricted"
    r"|obstacle|reqauthori[sz]ation|conditional",
    "allowed": r"inclu(sion|de|ded)|keepin|allowed",
    "unrestricted": r"norestriction",
}
_TRUE, _FALSE = ("true", "1", "yes", "t", "y"), ("false", "0", "no", "f", "n", "none")
_HEIGHT_KEYS = re.compile(
    r"((min|max|lower|upper)(imum)?(alt|altitude|height|limit|z)|(alt|altitude|height|z)(min|max"
    r"|limit)|lower|upper|ceiling)(m|ft|agl|amsl)?"
)


def described(name: str, attributes: Mapping[str, object]) -> Zone:
    """A zone without rings yet, with the name, role, radius and limits that attributes give it."""
    stated = {k: v for k, v in attributes.items() if v is not None and v == v and v != ""}
    given = {plain(key): value for key, value in stated.items()}
    title = given.get("name", given.get("identifier"))
    if isinstance(title, list) and title and isinstance(title[0], dict):
        title = title[0].get("text")
    labels = [f"{key}={_text(value)}" for key, value in stated.items() if plain(key) != "name"]
    if title is not None:
        name, labels = f"{name} ({title!s:.40})", [_text(title), *labels]
    limits = ", ".join(f"{k} {v!s:.30}" for k, v in given.items() if _HEIGHT_KEYS.fullmatch(k))
    role, radius = _role(given), _radius(given)
    return Zone(name, [], role, radius, limits=limits, marked=True, labels=tuple(labels))


def _text(value: object) -> str:
    """A column of whole numbers or flags turns into floats when one of them is missing."""
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", str(value).strip())


def _role(given: dict[str, object]) -> Role:
    role: Role = "area"
    for key, value in given.items():
        # Either a key such as "type" whose value is the role, or the role as a flag.
        said = plain(_text(value))
        word, flag = (said, "true") if _ROLE_KEYS.fullmatch(key) else (key, said)
        for found, pattern in _ROLES.items():
            if role != "forbidden" and re.fullmatch(f"({pattern})(zone|area)?", word):
                if flag in _TRUE:
                    role = found
                elif flag in _FALSE and found == "allowed":
                    role = "forbidden"
    return role


def _radius(given: dict[str, object]) -> Any:
    """As it is written. It is checked where a point needs it."""
    radius = None
    for key in filter(re.compile(r"radius(?!uni)|diameter").search, given):
        in_metres = re.fullmatch(r"(circle|zone)?radius(in)?(m|met(re|er)s)?", key)
        if in_metres or radius is None:
            radius = given[key] if in_metres else f"{key} {given[key]}"
    unit = plain(given.get("radiusunits", given.get("radiusunit", "m")))
    return radius if radius is None or unit in ("m", "metres", "meters") else f"{radius} {unit}"


def sounds_forbidden(label: str) -> bool:
    """Whether a title, a value, or the key of a flag that is not off begins as a keep-out's."""
    key, _, value = label.partition("=")
    for text in [value, key] if plain(value) not in _FALSE else []:
        words = re.findall(r"[a-z]+", text.lower())
        starts = ("".join(words[:count]) for count in (1, 2))
        if any(re.fullmatch(f"({_ROLES['forbidden']})(zone|area)?s?", s) for s in starts):
            return True
    return False
