"""`cbfjax run`: a resumable evaluation, its picture and its report."""

import argparse
import dataclasses
import math
import platform
import shlex
import time
from importlib import metadata

import jax

from .. import __version__
from .._certify import certify
from .._evaluate import Evaluation
from .._evaluate.evaluation import conclude, evaluate_job
from .._evaluate.job import Job, make_job
from .._evaluate.launcher import Launcher, runs_around
from .._evaluate.tally import Tally
from .._progress import progress_bar
from .._report import summary
from .._simulate.experiment import plan
from .._store import folder, parts, save_runs
from . import hosts
from .invocation import Invocation

_MOST_UNFILTERED = 4096
_SAVE_SECONDS = 1.0
_CONFIDENCE = 0.95
_FRAMES = 150


def run(args: argparse.Namespace) -> int:
    if args.per_run and args.out is None:
        raise ValueError("--per-run needs --out DIR to write to.")
    with hosts.watching_peers():
        call = Invocation(args)
        scenario, runs = call.scenario, args.runs or call.scenario.runs
        experiment = plan(scenario._subject, scenario.policy, **scenario.options)
        job = make_job(experiment, call.key, runs, scenario.x0, args.chunk)
        illustrated = call.wants_pictures or args.animate
        hosts.require_same(f"{call.fingerprint} {runs} {job.chunk} {illustrated}")
        # The smaller program compiles on another core while the filter is traced.
        bare = Launcher(_without_filter(job), beside=True, keep=illustrated)
        filtered = Launcher(job, keep=illustrated)
        result, unfiltered = _evaluate(call, filtered), evaluate_job(bare, _CONFIDENCE)
        if illustrated:
            _illustrate(call, (filtered, bare), result, unfiltered)
    if hosts.is_leader():
        if args.per_run:
            save_runs(result, call.path(f"runs.{args.per_run}"))
        baseline = {"runs": unfiltered.runs, "position_violations": unfiltered.position_violations}
        if experiment.watches_contacts:
            baseline["contact_violations"] = unfiltered.contact_violations
        findings = summary.aligned(summary.findings(result, unfiltered))
        text = f"{scenario.name}: {summary.verdict(result)}\n{findings}"
        call.finish("result", result.to_dict() | {"unfiltered": baseline}, text)
    return int(result.unsafe > 0)


def _evaluate(call: Invocation, launcher: Launcher) -> Evaluation:
    """Evaluate the runs that the output folder does not hold yet, saving progress on the way."""
    job = launcher.job
    out, per_run, tally = call.args.out, call.args.per_run is not None, Tally.empty()
    if out is not None:
        earlier = hosts.from_leader(lambda: folder.read_progress(out, job.runs, per_run).to_json())
        tally = Tally.from_json(earlier)
    saving, fresh, saved_at = out is not None and hosts.is_leader(), [], -math.inf
    with progress_bar(job.runs, "run", hosts.is_leader(), tally.runs) as bar:
        for indices, figures in launcher.compute(tally.runs):
            tally = tally.add(indices, figures)
            bar.update(len(indices))
            fresh += [figures] if saving and per_run else []
            if saving and (tally.runs == job.runs or time.monotonic() - saved_at > _SAVE_SECONDS):
                if per_run:
                    parts.write_part(out, tally.runs, fresh)
                folder.write_progress(out, tally, per_run)
                fresh, saved_at = [], time.monotonic()
    kept = (
        parts.read_parts(out, job.runs, job.experiment.is_guarded) if saving and per_run else None
    )
    return conclude(job, tally, _CONFIDENCE, kept)


def _without_filter(job: Job) -> Job:
    """The first runs again, from the same states and with the same randomness."""
    experiment = dataclasses.replace(job.experiment, filtered=False)
    return job._replace(experiment=experiment, runs=min(job.runs, _MOST_UNFILTERED))


def _illustrate(
    call: Invocation,
    launchers: tuple[Launcher, Launcher],
    result: Evaluation,
    unfiltered: Evaluation,
) -> None:
    from .._report import animation, page, pictures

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
