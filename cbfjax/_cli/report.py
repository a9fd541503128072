"""`cbfjax report`: a scenario's whole safety case, alone or beside other filters and policies."""

import argparse
import shlex
from typing import Any

from .._certify import certify
from .._certify.certificate import REFUTED
from .._evaluate import Evaluation, compare, evaluate
from .._explain import explain
from .._explain.explanation import LEAST_FAILURES
from .._html import as_text
from .._report import summary
from .._risk import Risk, estimate_risk
from .._scenario import load_scenario
from .._scenario.scenario import Scenario
from .invocation import Invocation


def report(args: argparse.Namespace) -> int:
    from .._report.case import case, illustrated

    if 0 < args.risk_runs < 10_000:
        raise ValueError("--risk-runs must be at least 10000, or 0 for no search.")
    call = Invocation(args)
    first, scenarios = call.scenario, _named(call.scenario, args.compare)
    options: dict[str, Any] = dict(key=call.key, x0=first.x0, chunk=args.chunk, progress=True)
    options |= first.options
    size: dict[str, Any] = {"runs": args.runs or first.runs, "per_run": True}
    both = None
    if args.compare:
        pairs = {name: (one._subject, one.policy) for name, one in scenarios.items()}
        results = (both := compare(pairs, **size, **options)).results
    else:
        results = {first.name: evaluate(first._subject, first.policy, **size, **options)}

    entries, data, lines = {}, {}, []
    for name, one in scenarios.items():
        result, risk = results[name], None
        if args.risk_runs and result.unsafe < LEAST_FAILURES:  # Otherwise the count says enough.
            risk = estimate_risk(one._subject, one.policy, runs=args.risk_runs, **options)
        certificate = certify(one.setpoints or one.filter, given=one.options.get("given"))
        entry = illustrated(result, first._labels, first._axes, certificate)
        entries[name] = entry._replace(risk=risk)
        data[name], text = _findings(result, risk)
        data[name]["certificate"] = certificate.to_dict()
        lines.append(f"{name}: {text}")

    job = results[first.name]._job
    words = ["cbfjax report", shlex.quote(args.scenario), call.flags(job)]
    words += [
        f"--risk-runs {args.risk_runs}",
        *["--compare"] * bool(both),
        shlex.join(args.compare),
    ]
    repeat = [("everything", " ".join(words).strip()), ("scenario digest", first._fingerprint)]
    sources = [one._text for one in scenarios.values()]
    call.write("case.html", case(first.name, entries, both, repeat, sources))
    differences = {"differences": both.to_dict()["differences"]} if both else {}
    call.finish(
        "case", {"entries": data, **differences}, "\n".join(lines + [str(both)] * bool(both))
    )
    refuted = any(one["certificate"]["verdict"] == REFUTED for one in data.values())
    found = any(entry.risk and entry.risk.probability for entry in entries.values())
    return int(refuted or found or any(result.unsafe for result in results.values()))


def _named(first: Scenario, others: list[str]) -> dict[str, Scenario]:
    scenarios = {first.name: first}
    for path in others:
        one = load_scenario(path)
        if (name := path if one.name in scenarios else one.name) in scenarios:
            raise ValueError(f"{path} is given twice. Name each scenario once.")
        scenarios[name] = one
    return scenarios


def _findings(result: Evaluation, risk: Risk | None) -> tuple[dict[str, Any], str]:
    data: dict[str, Any] = {"result": result.to_dict()}
    lines = [summary.text(result, None)]
    if result.unsafe:
        why = explain(result)
        data["causes"], lines = why.to_dict(), [*lines, str(why)]
    if risk is not None:
        data["risk"], lines = risk.to_dict(), [*lines, as_text(risk._blocks())]
    return data, "\n".join(lines)
