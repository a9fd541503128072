"""The pictures and the report of `cbfjax run`."""

import platform
import shlex
from importlib import metadata

import jax

from .. import __version__
from .._certify import certify
from .._evaluate import Evaluation
from .._evaluate.job import Job
from .._evaluate.launcher import Launcher, runs_around
from .._report import animation, page, pictures
from . import hosts
from .invocation import Invocation

_FRAMES = 150


def illustrate(
    call: Invocation,
    launchers: tuple[Launcher, Launcher],
    result: Evaluation,
    unfiltered: Evaluation,
) -> None:
    scenario, worst = call.scenario, result.worst[0].index
    with_filter, without = runs_around(worst, *launchers)
    if not hosts.is_leader():
        return
    filt, labels = scenario.filter, scenario._labels
    paths = pictures.paths_picture(filt, with_filter, without, scenario._axes, labels)
    call.write("paths.png", paths)
    if (arm := pictures.body_picture(filt, with_filter[0])) is not None:
        call.write("body.png", arm)
    if call.args.animate:
        axes = scenario._axes if arm is None else None  # an arm is shown in its workspace
        call.write("animation.gif", animation.as_gif(with_filter[0], filt, axes, _FRAMES, labels))
    if call.args.out is not None:
        html = page.report(
            name=scenario.name,
            filt=scenario.filter,
            result=result,
            unfiltered=unfiltered,
            certificate=certify(scenario.setpoints or scenario.filter),
            paths=paths,
            worst=with_filter[0],
            provenance=_provenance(call, result._job, worst),
            source=scenario._text,
            labels=labels,
            arm=arm,
        )
        call.write("report.html", html)


def _provenance(call: Invocation, job: Job, worst: int) -> list[tuple[str, str]]:
    name = shlex.quote(call.args.scenario)
    flags = (
        f"--runs {job.runs} --seed {call.seed} --chunk {job.chunk}"
        + " --float32" * call.args.float32
    )
    packages = [
        f"{p} {metadata.version(p)}" for p in ("jax", "jaxlib", "diffrax", "equinox", "qpax")
    ]
    return [
        ("all runs", f"cbfjax run {name} {flags}"),
        ("the worst run", f"cbfjax replay {name} {worst} {flags}"),
        ("seed", str(call.seed)),
        (
            "versions",
            ", ".join([f"cbfjax {__version__}", *packages, f"Python {platform.python_version()}"]),
        ),
        ("devices", f"{jax.device_count()} × {jax.default_backend()}, {call.precision}"),
        ("scenario digest", call.scenario._fingerprint),
    ]
