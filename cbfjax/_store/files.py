"""Text as people save it, and versioned JSON."""

import codecs
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._atomic import write_atomically
from .versions import check_version, version_of

VERSION = 1  # of the report, which nothing reads back
_MOST_BYTES = 256 * 2**20


def read_text(path: Path, most_bytes: int = _MOST_BYTES) -> str:
    if path.stat().st_size > most_bytes:
        raise ValueError(f"{path} is larger than the limit of {most_bytes >> 20} MB.")
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def stamped(kind: str, data: Mapping[str, object]) -> dict[str, object]:
    return {"format": f"cbfjax {kind}", "version": version_of(kind, data), **data}


def write_json(path: Path, kind: str, data: Mapping[str, object]) -> None:
    write_atomically(path, json.dumps(stamped(kind, data), allow_nan=False) + "\n")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    try:
        data = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON, so it may be damaged: {error}") from None
    if not isinstance(data, dict) or data.get("format") != f"cbfjax {kind}":
        raise ValueError(f'{path} is not a cbfjax {kind}: it lacks "format": "cbfjax {kind}".')
    check_version(path, kind, data.get("version"))
    return data
