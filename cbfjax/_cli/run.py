"""`cbfjax run`: a resumable evaluation, with and without the filter."""

import argparse
import math
import time

from .._evaluate import Evaluation
from .._evaluate.evaluation import conclude, evaluate_job
from .._evaluate.job import make_job, without_filter
from .._evaluate.launcher import Launcher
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
        # The filter's C builds on another core while the smaller program is traced.
        filtered = Launcher(job, beside=True, keep=illustrated)
        first_runs = without_filter(job)._replace(runs=min(job.runs, _MOST_UNFILTERED))
        bare = Launcher(first_runs, beside=True, keep=illustrated)
        if illustrated:  # Matplotlib is slow to import, so it does so while they compile.
            from .illustration import illustrate
        filtered.program()
        result, unfiltered = _evaluate(call, filtered), evaluate_job(bare, _CONFIDENCE)
        if illustrated:
            illustrate(call, (filtered, bare), result, unfiltered)
    if hosts.is_leader():
        if args.per_run:
            save_runs(result, call.path(f"runs.{args.per_run}"))
        baseline = {"runs": unfiltered.runs, "position_violations": unfiltered.position_violations}
        if experiment.watches_contacts:
            baseline["contact_violations"] = unfiltered.contact_violations
        text = f"{scenario.name}: {summary.text(result, unfiltered)}"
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
            tally = tally.add(job.experiment, indices, figures)
            bar.update(len(indices))
            fresh += [figures] if saving and per_run else []
            if saving and (tally.runs == job.runs or time.monotonic() - saved_at > _SAVE_SECONDS):
                if per_run:
                    parts.write_part(out, tally.runs, fresh)
                folder.write_progress(out, tally, per_run)
                fresh, saved_at = [], time.monotonic()
    kept = parts.read_parts(out, job) if saving and per_run else None
    return conclude(job, tally, _CONFIDENCE, kept)
