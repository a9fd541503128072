"""A kernel as NVIDIA's compiler builds it, which needs no GPU."""

import functools
import importlib.util
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from cbfjax._evaluate.job import make_job
from cbfjax._evaluate.launcher import one_run
from cbfjax._filter.call import call_filter
from cbfjax._kernel import threads, warp_kernel
from cbfjax._simulate.experiment import plan


def sources_in(function, *arguments):
    """The kernels of `function` as it is lowered for CUDA, and the text of that program."""
    with mock.patch.object(warp_kernel, "_built", wraps=warp_kernel._built) as built:
        traced = jax.jit(lambda *given: function(*given)).trace(*arguments)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return [call.args[0] for call in built.call_args_list], text


def run_and_arguments(job, count):
    """One run of a job as `run(shared, row)`, with what the rows share, and the first rows."""
    is_drawn, indices = not isinstance(job.starts, np.ndarray), np.arange(count, dtype=np.int32)
    pieces, starts = (
        (job.starts, None) if is_drawn else (None, job.starts[indices % len(job.starts)])
    )
    shared = job.experiment, jax.random.key_data(job.key), pieces, np.int32(job.experiment.samples)
    return functools.partial(one_run, "threefry2x32"), shared, (indices, starts)


def source_of_runs(job):
    return threads.source_of_map(*run_and_arguments(job, 1))[0]


def compiled_for(source, architecture, ptx=False):
    """The bytes of its cubin, or of its PTX."""
    import warp

    module = warp_kernel.kernel_of(source)[0].module
    with tempfile.TemporaryDirectory() as folder, warp.ScopedLogLevel(warp.LOG_WARNING):
        [path] = warp.compile_aot_module(module, arch=architecture, module_dir=folder, use_ptx=ptx)
        return path.read_bytes()


def doubles_in(ptx):
    """Its instructions on them. A line that starts with a dot only declares something."""
    return re.findall(r"^\s*[^.\s].*\.f64\b.*$", ptx.decode(), re.M)


def resources_of(ptx, architecture):
    """Registers, bytes of spill stores and of spill loads, and bytes of stack, as ptxas reports."""
    folders = importlib.util.find_spec("nvidia").submodule_search_locations
    ptxas = max(path for folder in folders for path in Path(folder).glob("cu[0-9]*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(ptx)
        command = [ptxas, "-v", f"-arch=sm_{architecture}", "kernel.ptx"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    names = "registers", "bytes spill stores", "bytes spill loads", "bytes stack frame"
    return [max(map(int, re.findall(rf"(\d+) {name}", said))) for name in names]


def job_of(name):
    """The main job of `cbfjax run NAME`."""
    scenario = cj.load_scenario(name)
    experiment = plan(scenario._subject, scenario.policy, **scenario.options)
    return make_job(experiment, jax.random.key(scenario.seed), scenario.runs, scenario.x0, None)


def call_of(job):
    """Its filter as `call(shared, (x, u_nom))`, among the first run's obstacles, and `shared`."""
    experiment = job.experiment
    filt, scene = experiment.filt, experiment.scene_of(job.key)
    seen = None if scene is None else scene(0.0)

    def call(shared, row):
        (filt, seen), (x, u_nom) = shared, row
        pending = jnp.zeros((filt._delay, filt.system.m), x.dtype) if filt._delay else None
        acting = None if filt._lag is None else jnp.zeros_like(u_nom)
        return call_filter(filt, x, u_nom, seen, pending, (), acting), None

    return call, (filt, seen)
