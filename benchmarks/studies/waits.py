"""The waits and the slow paths, in this checkout and in release 0.3.0, which git supplies.

For a part of it: `python -m benchmarks.studies.waits ur5 scan`.
"""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.studies.slam import office, saved
from benchmarks.timing import judge

ROOT, RELEASE = Path(__file__).parents[2], "fc0f271"
TARGETS = {
    "ur5": {"cold": 4, "again": 1.5},
    "edits": {"moved": 1, "changed": 1},
    "panda_table": {"cold": 20},
    "scan": {"ranges": 100},
    "node": {"step": 300},
    "slam": {"footprint": 50},
    "humanoid": {"call": 500},
    "batch": {},  # `bodies` times it against the peer.
}


def timed(tree, folder, *words):
    """A process's seconds and its output. Its caches are in `folder`."""
    own = {name: one for name, one in os.environ.items() if not name.startswith(("XLA", "JAX"))}
    own |= {"XDG_CACHE_HOME": str(folder), "PYTHONPATH": str(tree)}
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *words], cwd=folder, env=own, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return time.perf_counter() - start, done.stdout


def figures(name, tree, folder):
    def script(part):
        return timed(tree, folder, ROOT / "benchmarks/waits.py", part, folder.parent)

    if name == "panda_table":
        return {
            "cbfjax run panda_table, cold, s": timed(tree, folder, "-m", "cbfjax", "run", name)[0]
        }
    if name != "ur5":
        return json.loads(script(name)[1])
    imports = min(script("imports")[0] for _ in range(3))
    print(f"  the imports take {imports:.1f} s in {tree.name}")
    what = "a UR5's first answer, {}, over the imports"
    return {what.format(run): script(name)[0] / imports for run in ("cold", "again")}


def main(names=tuple(TARGETS)):
    met = True
    with tempfile.TemporaryDirectory() as name:
        saved(office(300), scratch := Path(name))
        packed = subprocess.check_output(["git", "archive", RELEASE, "cbfjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(scratch / RELEASE, filter="data")
        for tree in (trees := (scratch / RELEASE, ROOT)):
            compileall.compile_dir(tree / "cbfjax", quiet=1)  # as pip does when it installs
        for name in names:
            old, new = (figures(name, tree, Path(tempfile.mkdtemp(dir=scratch))) for tree in trees)
            for what, value in new.items():
                print(f"  {what}: {old[what]:.3g} then, {value:.3g} now, {old[what] / value:.2f}×")
                for most in (most for word, most in TARGETS[name].items() if word in what):
                    met &= judge(what, value, most=most)
    return met


if __name__ == "__main__":
    raise SystemExit(not main(sys.argv[1:] or tuple(TARGETS)))
