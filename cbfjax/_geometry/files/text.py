"""The one place where region files are read and decoded."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

MAX_BYTES = 32 * 2**20
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES >> 20} MB; simplify or crop it"
        )


def read_text(path: Path) -> str:
    check_size(path.stat().st_size)
    return decoded(path.read_bytes())


def decoded(data: bytes) -> str:
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Only names and comments can be in a legacy code page, and no geometry depends on them.
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    if not text.strip():
        raise ValueError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        try:
            document = _loads(text)
        except json.JSONDecodeError:
            # In Shift JIS, GBK and Big5, the second byte of a letter can look like a backslash.
            if "\ufffd" not in text:
                raise
            letters = re.sub(rb"[\x81-\xfe][\x5c\x80-\xfe]", b"?", path.read_bytes())
            document = _loads(decoded(letters))
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise ValueError("it must hold one JSON object: GeoJSON, or a QGroundControl plan")
    return document


def _loads(text: str) -> object:
    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        members = dict(pairs)
        for key, value in pairs if len(members) < len(pairs) else ():
            if isinstance(value, dict | list) and value != members[key]:
                raise ValueError(
                    f"an object has {key!r:.40} twice, so one would be lost; join them"
                )
        return members

    return json.loads(text, strict=False, object_pairs_hook=unique)


def member(parent: object, key: str, kind: type, default: object = None) -> Any:
    """One member of a JSON object, of the right kind."""
    if not isinstance(parent, dict):
        raise ValueError(f"expected an object with {key!r}, but found {parent!r:.60}")
    value = default if parent.get(key) is None else parent[key]
    if not isinstance(value, kind):
        found = "it is missing" if value is None else f"found {value!r:.60}"
        raise ValueError(f"{key!r} must be a {kind.__name__}, but {found}")
    return value
