"""A write that a crash cannot leave half done."""

import os
from pathlib import Path


def write_atomically(path: Path, content: bytes | str) -> None:
    """After a crash the file is either as it was or complete."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except FileNotFoundError:
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.") from None
    finally:
        partial.unlink(missing_ok=True)
