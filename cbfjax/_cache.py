"""Files that are kept between processes, where only this user can write."""

import hashlib
import itertools
import os
import stat
from pathlib import Path

from ._atomic import write_atomically


def cache_root() -> Path:
    """It is made if need be. Raises `OSError` or `RuntimeError` where there is no home folder."""
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cbfjax")
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    return root


def private_folder(name: str) -> Path | None:
    """None, unless nobody else could put code there: by writing to it, or to a folder above it."""
    if os.name != "posix":
        return None
    try:
        (folder := cache_root() / name).mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        for above in map(os.stat, folder.parents):
            shared = above.st_mode & 0o022 and not above.st_mode & stat.S_ISVTX
            if shared or above.st_uid not in (0, os.geteuid()):
                return None
        return folder if _is_own(folder) and os.access(folder, os.W_OK) else None
    except (OSError, RuntimeError):
        return None


def _is_own(path: Path) -> bool:
    found = path.lstat()
    return found.st_uid == os.geteuid() and not found.st_mode & 0o022


def write_sealed(path: Path, data: bytes) -> None:
    """The file ends with its own digest, since to load code that was cut short would crash."""
    write_atomically(path, data + hashlib.sha256(data).digest())
    path.chmod(0o700)


def drop_oldest(folder: Path, most_files: int, most_bytes: int) -> None:
    """So that a sweep of many designs cannot fill the disk."""
    files = [(one.stat(), one.path) for one in os.scandir(folder)]
    files.sort(key=lambda one: -one[0].st_mtime_ns)
    totals = itertools.accumulate(found.st_size for found, _ in files)
    for number, (total, (_, path)) in enumerate(zip(totals, files, strict=True)):
        if number >= most_files or total > most_bytes:
            os.unlink(path)


def read_sealed(path: Path) -> bytes | None:
    """None, unless the file is this user's and is whole."""
    try:
        data = path.read_bytes()
        is_whole = _is_own(path) and hashlib.sha256(data[:-32]).digest() == data[-32:]
    except OSError:
        return None
    return data[:-32] if is_whole else None
