"""C compiled for this machine, and kept where only this user can write."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from .._cache import private_folder, read_sealed, write_sealed
from .operations import Unsupported
from .printer import Body

# None of these changes a result, but for fused multiply-adds, which XLA uses too.
_FLAGS = "-fno-math-errno", "-fno-trapping-math", "-fwrapv", "-fPIC", "-shared", "-w"
# GCC takes twice as long at -O2, and its code is no quicker. The limits are on searches that
# grow with the square of a function's length.
_GCC = (
    *("-O1", "-ftree-loop-vectorize", "-fvect-cost-model=dynamic", "-fexpensive-optimizations"),
    *("-fira-region=one", "--param=ira-max-conflict-table-size=0"),
    *("--param=sccvn-max-alias-queries-per-access=50", "--param=max-cselib-memory-locations=20"),
    "--param=dse-max-alias-queries-per-store=8",
)
# Without these passes a long batch compiles in two thirds of the time, and runs 2% slower.
_GCC_IF_LONG = (
    *("-fno-tree-loop-im", "-fno-move-loop-invariants", "-fno-forward-propagate", "-fno-tree-pta"),
    *("-fno-dse", "-fno-tree-dse", "-fno-expensive-optimizations"),
)
_GCC_IF_SHORT = "-funroll-loops", "--param=max-unroll-times=2"
_LONG = 9000  # statements
_IF_KNOWN = (*_GCC, "-march=native"), ("-O2", "-march=native"), ("-O2",)
_MOST_SECONDS = 600
_MOST_STATEMENTS = 80_000


def most_stack() -> int:
    """Half a thread's. That is 512 kB on macOS, and on Linux `ulimit -s`, or 2 MB if unlimited."""
    if sys.platform != "linux":
        return 2**18
    import resource

    limit = resource.getrlimit(resource.RLIMIT_STACK)[0]
    return 2**20 if limit == resource.RLIM_INFINITY else min(limit // 2, 2**22)


def compiler() -> tuple[str, ...]:
    """The command, with its flags. Raises `Unsupported` with the reason if there is none."""
    if os.environ.get("CBFJAX_C") == "0":
        raise Unsupported("CBFJAX_C is 0")
    if os.name != "posix":
        raise Unsupported("generated code is loaded only on Linux and macOS")
    named = shlex.split(os.environ.get("CC", ""))
    for program, *options in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if (path := shutil.which(program)) and (found := _probed(path, *options)):
            return found
    raise Unsupported("no C compiler was found")


@functools.cache
def _probed(*command: str) -> tuple[str, ...] | None:
    return next((c for more in _IF_KNOWN if _macros(c := (*command, *_FLAGS, *more))), None)


@functools.cache
def _macros(command: tuple[str, ...]) -> bytes:
    """They name the compiler's version and the processor's instructions, so they key the cache."""
    try:
        asked = [*command, "-dM", "-E", "-x", "c", "-"]
        done = subprocess.run(asked, input=b"#include <math.h>", capture_output=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return b""
    unsafe = b"__FINITE_MATH_ONLY__ 1" in done.stdout
    return b"" if done.returncode or unsafe else b"".join(sorted(done.stdout.splitlines()))


def has_avx2() -> bool:
    return b"__AVX2__" in _macros(compiler())


def vector_widths() -> tuple[int, ...]:
    """In bytes, the widest first, for a processor that `has_avx2`."""
    macros = _macros(compiler())
    return (64, 32) if b"__AVX512DQ__" in macros and b"__clang__" not in macros else (32,)


def flags_for_batch(source: str) -> tuple[str, ...]:
    if _GCC[-1] not in compiler():
        return ()
    return _GCC_IF_LONG if source.count(";") > _LONG else _GCC_IF_SHORT


def check_fit(body: Body) -> Body:
    """Whether it may run in this process. An exported file is its user's to judge."""
    if body.stack > (most := most_stack()):
        raise Unsupported(f"its C needs {body.stack:,} bytes of stack, past {most:,}")
    if body.statements + body.constants // 10 > _MOST_STATEMENTS:
        raise Unsupported("its C would take longer to compile than it saves")
    return body


def load(source: str, *flags: str) -> ctypes.PyDLL:
    """The library. Its calls keep Python's lock, since to win that back can take milliseconds."""
    command = compiler()
    key = repr((command, flags, platform.machine(), source)).encode() + _macros(command)
    name = hashlib.sha256(key).hexdigest()[:40] + ".so"
    folder = private_folder("c")
    if folder and read_sealed(folder / name):
        try:
            return ctypes.PyDLL(str(folder / name))
        except OSError:
            folder = None  # as where programs may not be run from
    try:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            code, built = Path(scratch, "code.c"), Path(scratch, name)
            code.write_text(source, encoding="ascii")
            whole = [*command, *flags, str(code), "-o", str(built), "-lm"]
            subprocess.run(whole, capture_output=True, check=True, timeout=_MOST_SECONDS)
            write_sealed(built, built.read_bytes())
            return ctypes.PyDLL(str(built.replace(folder / name) if folder else built))
    except (OSError, subprocess.SubprocessError) as error:
        if getattr(error, "returncode", 0) == -signal.SIGINT:  # Only the main thread is told of it.
            raise KeyboardInterrupt from None
        said = (getattr(error, "stderr", None) or str(error).encode()).decode(errors="replace")
        problem = f"generated C could not be built: {said.strip()[:300]}"
        warnings.warn(f"Using XLA, since {problem} CBFJAX_C=0 silences this.", stacklevel=2)
        raise Unsupported(problem) from None
