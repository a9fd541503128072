"""The seconds until `cbfjax run` prints its result, with an empty cache and with a full one."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cbfjax as cj
from benchmarks.timing import judge
from cbfjax._bundled import bundled


def seconds(name, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA", "JAX"))}
    environment |= {"XDG_CACHE_HOME": folder, "PYTHONPATH": str(Path(cj.__file__).parents[1])}
    command, start = [sys.executable, "-m", "cbfjax", "run", name], time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode in (0, 1) and done.stdout, done.stderr
    return time.perf_counter() - start, len(list(Path(folder, "cbfjax").rglob("*"))), done.stdout


def main():
    compileall.compile_dir(Path(cj.__file__).parent, quiet=1)  # as pip does when it installs
    slowest = slowest_cached = recompiled = 0
    for name in bundled():
        with tempfile.TemporaryDirectory() as folder:
            cold, before, result = seconds(name, folder)
            cached, after, again = seconds(name, folder)
        assert again == result
        print(f"  {name:<14}cold {cold:5.1f} s, cached {cached:5.1f} s", flush=True)
        slowest = max(slowest, cold * (name != "panda_table"))  # `waits` has its own target for it.
        recompiled += after - before
        slowest_cached = max(slowest_cached, cached)
    quick = judge("the slowest, cold, in seconds", slowest, most=15)
    quick &= judge("the slowest, cached, in seconds", slowest_cached, most=10)
    return judge("programs compiled the second time", recompiled, most=0) and quick
