"""The scenario commands other than `run`. Each returns its exit status."""

import argparse
import warnings

import numpy as np

from .. import _certify, _evaluate, _risk, _tune
from .._arrays import non_finite_to_none
from .._certify.certificate import REFUTED, listed, show
from .._certify.effort import SAMPLES
from .._evaluate.job import make_job
from .._evaluate.launcher import replay as replay_job
from .._html import Table, as_text
from .._simulate import AnyRun
from .._simulate.experiment import plan
from .._store import save_filter
from .invocation import Invocation

_RISK_RUNS = 50_000


def certify(args: argparse.Namespace) -> int:
    call = Invocation(args)
    filt = call.scenario.setpoints or call.scenario.filter
    given = call.scenario.options.get("given")
    certificate = _certify.certify(filt, samples=args.runs or SAMPLES, key=call.key, given=given)
    scope = "Of one robot. `cbfjax run` tests that the fleet starts apart, and then stays so.\n"
    text = scope * (call.scenario.fleet is not None) + str(certificate)
    call.finish("certificate", certificate.to_dict(), text)
    return int(certificate.verdict == REFUTED)


def tune(args: argparse.Namespace) -> int:
    from .._report.pictures import is_only_the_backup, tuning_picture

    call = Invocation(args)
    scenario = call.scenario
    options = scenario.options | scenario._tuning | ({"batch": args.runs} if args.runs else {})
    options |= {"risk": args.risk} if args.risk is not None else {}
    if scenario.x0 is not None:
        options["x0"] = np.tile(scenario.x0, (128, 1)) if scenario.x0.ndim == 1 else scenario.x0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tuned filter")  # its notes are printed below
        tuned = _tune.tune(
            scenario._subject, scenario.policy, key=call.key, progress=True, **options
        )
    save_filter(tuned.filter, call.path("filter.json"))
    if call.wants_pictures:
        call.write("tuning.png", tuning_picture(tuned))
    old, certificate = scenario.filter.safe_set, tuned.certificate
    new = (tuned.filter.filter if scenario.setpoints else tuned.filter).safe_set
    settings = f"gamma {old.gamma:.4g} -> {new.gamma:.4g}, "
    settings += f"epsilon {old.epsilon:.4g} -> {new.epsilon:.4g}"
    if is_only_the_backup(tuned):
        settings = "the loss is the share of sampled states that are outside the safe set"
    data = {
        name: value for name, value in tuned._asdict().items() if isinstance(value, int | float)
    }
    history = {name: column.tolist() for name, column in tuned.history._asdict().items()}
    whole: dict[str, object] = {
        "gamma": float(new.gamma),
        "epsilon": float(new.epsilon),
        **data,
        "history": history,
    }
    whole |= {"before": tuned.before._asdict(), "after": tuned.after._asdict(), "risk": tuned.risk}
    whole |= {"notes": tuned.notes, "certificate": certificate.to_dict()}
    call.finish("tuning", non_finite_to_none(whole), f"{scenario.name}: {settings}\n{tuned}")
    stuck = tuned.skipped == len(tuned.history.loss)
    unsafe = tuned.unsafe_after > 0 and "risk" not in options  # else the risk allows for them
    return int(certificate.verdict == REFUTED or unsafe or stuck)


def risk(args: argparse.Namespace) -> int:
    from .._report.pictures import risk_picture, run_picture

    call = Invocation(args)
    scenario = call.scenario
    found = _risk.estimate_risk(
        scenario._subject,
        scenario.policy,
        key=call.key,
        runs=args.runs or _RISK_RUNS,
        x0=scenario.x0,
        chunk=args.chunk,
        progress=True,
        **scenario.options,
    )
    data = found.to_dict()
    if call.wants_pictures:
        call.write("risk.png", risk_picture(found, scenario._labels))
    if found.failures:
        run = found.replay()
        data["failing_run"] = non_finite_to_none(_samples(run))
        if call.wants_pictures:
            call.write("failing_run.png", run_picture(scenario.filter, run, scenario._labels))
    call.finish("risk", data, f"{scenario.name}: {as_text(found._blocks())}")
    return int(found.probability is not None and found.interval[1] > args.risk)


def sweep(args: argparse.Namespace) -> int:
    call = Invocation(args)
    scenario = call.scenario
    results = _evaluate.sweep(
        scenario._subject,
        scenario.policy,
        args.parameter,
        args.values,
        key=call.key,
        runs=args.runs or scenario.runs,
        x0=scenario.x0,
        chunk=args.chunk,
        progress=True,
        **scenario.options,
    )
    rows = [[args.parameter, "violations", "failures", "least margin", "chance <="]]
    rows[0] += results[0].metrics
    for value, one in zip(args.values, results, strict=True):
        figures = [f"{one.min_margin:.4g}", f"{one.upper_bound:.3g}"]
        figures += [f"{metric.mean:.4g}" for metric in one.metrics.values()]
        rows.append([f"{value:g}", f"{one.violations:,}", f"{one.failures:,}", *figures])
    data = {"parameter": args.parameter, "values": args.values}
    data["results"] = [result.to_dict() for result in results]
    call.finish("sweep", data, "\n".join("".join(f" {cell:>13}" for cell in row) for row in rows))
    return int(any(result.unsafe for result in results))


def falsify(args: argparse.Namespace) -> int:
    call = Invocation(args)
    scenario = call.scenario
    options = scenario.options | ({"starts": args.runs} if args.runs else {})
    if scenario.x0 is not None and scenario.x0.ndim == 1:
        options["x0"] = scenario.x0
    worst = _evaluate.falsify(scenario._subject, scenario.policy, key=call.key, **options)
    outcome = "an unsafe run, confirmed by replay" if worst.found else "no unsafe run (not a proof)"
    data = {"found": worst.found, "rollouts": worst.rollouts, "forces": listed(worst.forces)}
    _finish_run(
        call, "falsification", worst.run, data, f"{worst.rollouts} rollouts found {outcome}"
    )
    return int(worst.found)


def replay(args: argparse.Namespace) -> int:
    call = Invocation(args)
    scenario = call.scenario
    experiment = plan(scenario._subject, scenario.policy, **scenario.options)
    listed_starts = scenario.x0 is not None and scenario.x0.ndim == (3 if scenario.fleet else 2)
    runs = args.runs or (None if listed_starts else max(scenario.runs, args.index + 1))
    job = make_job(experiment, call.key, runs, scenario.x0, args.chunk)
    run = replay_job(job, args.index)
    data = {"index": args.index, "safe": bool(run.safe)}
    _finish_run(
        call, "replay", run, data, f"run {args.index} is {'safe' if run.safe else 'unsafe'}"
    )
    return int(not run.safe)


def _samples(run: AnyRun) -> dict[str, list]:
    return {name: rows.tolist() for name, rows in run._asdict().items() if name != "safe"}


def _finish_run(call: Invocation, kind: str, run: AnyRun, data: dict, headline: str) -> None:
    from .._report.pictures import run_picture

    if call.wants_pictures:
        call.write(f"{kind}.png", run_picture(call.scenario.filter, run, call.scenario._labels))
    data = data | {"min_margin": float(run.min_margin), "x0": run.xs[0].tolist(), **_samples(run)}
    rows = [("least margin", f"{run.min_margin:.4g}")]
    if (clearance := getattr(run, "min_clearance", np.inf)) != np.inf:
        data["min_clearance"] = float(clearance)
        rows.append(("least clearance", f"{clearance:.4g}"))
    if call.scenario.fleet is None:
        rows.append(("initial state", show(run.xs[0])))
    text = f"{call.scenario.name}: {headline}\n{as_text([Table((), rows)])}"
    call.finish(kind, non_finite_to_none(data), text)
