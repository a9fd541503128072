"""The one place where region files are read and decoded."""

import codecs
import json
from pathlib import Path
from typing import Any

MAX_BYTES = 32 * 2**20
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES >> 20} MB; simplify or crop it"
        )
    data = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Only names and comments can be in a legacy code page, and no geometry depends on them.
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    if not text.strip():
        raise ValueError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def parse_json(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be a map") from None
    if not isinstance(document, dict):
        raise ValueError("it must hold one JSON object: GeoJSON, or a QGroundControl plan")
    return document


def member(parent: Any, key: str, kind: type, default: Any = None) -> Any:
    """One member of a JSON object, of the right kind."""
    if not isinstance(parent, dict):
        raise ValueError(f"expected an object with {key!r}, but found {parent!r:.60}")
    value = default if parent.get(key) is None else parent[key]
    if not isinstance(value, kind):
        found = "it is missing" if value is None else f"found {value!r:.60}"
        raise ValueError(f"{key!r} must be a {kind.__name__}, but {found}")
    return value
