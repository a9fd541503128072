"""The parts of a report that speak of one evaluation."""

from collections.abc import Iterator
from typing import NamedTuple

from .._certify import Certificate
from .._evaluate import Evaluation
from .._evaluate.statistics import metrics_table
from .._explain import explain
from .._html import Table, as_html, between
from .._risk import Risk
from .._simulate import AnyRun
from . import pictures, summary, world
from .labels import Labels, positions, shared_unit
from .page import banner, image, items

Section = tuple[str, list[str]]


class Entry(NamedTuple):
    """An evaluation, with all else that is known of its filter and policy."""

    result: Evaluation
    certificate: Certificate | None  # None if the runs had no filter
    worst: AnyRun
    paths: bytes
    arm: bytes | None = None
    risk: Risk | None = None
    unfiltered: Evaluation | None = None
    labels: Labels = None


def verdict(entry: Entry, name: str | None = None) -> str:
    result, certificate = entry.result, entry.certificate
    text = f"{name}: " * (name is not None) + f"{summary.verdict(result)}. "
    if certificate is None:
        text += "These runs have no filter."
    else:
        is_designed = result._job.experiment.filt.uncertainty is not None
        scope = "the model" + " and the uncertainty that it was designed for" * is_designed
        text += f"The certificate is {certificate.verdict}, for {scope}."
    rare = None if entry.risk is None else entry.risk.probability
    if rare and not result.unsafe:
        text += f" A search found rarer failures, with a probability of {rare:.2g}."
    is_refuted = certificate is not None and certificate.verdict == "refuted"
    return banner(text, not (result.unsafe or is_refuted or rare))


def sections(entry: Entry) -> Iterator[Section]:
    result = entry.result
    rows = summary.findings(result, entry.unfiltered)
    sure = f"{100 * result.confidence:g}% interval"
    rows += [(f"its {sure}", between(result.interval, ".3g"))] * bool(result.unsafe)
    yield "Rates", [as_html([Table((), rows)])]
    if result.metrics:
        table = metrics_table(result.metrics, result.confidence)
        yield "Metrics", [as_html([table, *_requirements(result)])]
    if entry.certificate is not None:
        yield from _claims(entry, entry.certificate)
    yield "The world of the runs", world.described(result)
    yield "Rare failures", _rare(entry)
    if result.unsafe:
        yield "Causes", _causes(result)
    yield from _runs(entry)


def _requirements(result: Evaluation) -> Iterator[str]:
    if (metrics := result._job.experiment.metrics) is not None:
        for k, bounds in metrics.requirements.items():
            ends = zip(("at least", "at most"), bounds, strict=True)
            words = " and ".join(
                f"{side} {float(end):.6g}" for side, end in ends if end is not None
            )
            yield f"A run is unsafe unless {metrics.names[k]} is {words}."


def _claims(entry: Entry, certificate: Certificate) -> Iterator[Section]:
    experiment = entry.result._job.experiment
    filt = experiment.filt
    scope = f"For the filter's own model, with γ = {certificate.gamma:.4g} and "
    scope += f"ε = {certificate.epsilon:.4g}"
    if filt.uncertainty is None:
        scope += ". Only the runs cover disturbance, noise and delay."
    else:
        scope += ", in any world within the uncertainty that the filter was designed for."
        scope += " Only the runs cover what their world adds beyond that."
    if experiment.radius is not None:
        scope += " It is that of one robot's filter; the runs test the whole fleet."
    if experiment.required is not None:
        scope += " It says nothing of the requirements."
    body = [as_html([scope])]
    if filt.uncertainty is not None:
        designed = list(world.stated(filt.uncertainty).items())
        body.append(as_html([Table(("designed for", ""), designed)]))
    for words, vital in ("Safety rests on these claims.", True), ("For information:", False):
        if claims := [claim for claim in certificate.claims if claim.vital == vital]:
            body += [as_html([words]), items((f"{c.name}: {c.status}.", c.text) for c in claims)]
    yield "The claim and its assumptions", body

    unit = shared_unit(positions(filt.system.layout.dim, entry.labels, filt))
    names = "margin", "margin_at_speed"
    rows = [
        (claim.name, *(f"{claim.figures[name]:.3g} {unit}" for name in names))
        for claim in certificate.claims
        if "margin_at_speed" in claim.figures
    ]
    if rows:
        text = (
            "How much nearer to a wall the robot could plan to stop without each kind. The kinds "
            "strengthen one another, so the figures do not add up."
        )
        table = Table(("kind", "at rest", "at top speed"), rows)
        yield "What the uncertainty costs", [as_html([text, table])]


def _rare(entry: Entry) -> list[str]:
    if entry.risk is None:
        return [as_html(["No search for rare failures was made."])]
    headline, table = entry.risk._blocks()
    curve = pictures.risk_picture(entry.risk, entry.labels)
    return [
        as_html([f"{str(headline).capitalize()}.", table]),
        image(curve, "The chance that a run comes within each margin"),
    ]


def _causes(result: Evaluation) -> list[str]:
    if result.per_run is None:
        return [as_html(["Causes were not looked for, since the runs' figures were not kept."])]
    try:
        why = explain(result)
    except ValueError as error:  # Too many inputs are no reason to lose the rest of the report.
        return [as_html([f"Causes were not looked for: {error}"])]
    if not why.ranking:
        return [as_html(why._blocks())]
    picture = pictures.causes_picture(why)
    return [as_html(why._blocks()), image(picture, "Runs by their likeliest causes, and the rule")]


def _runs(entry: Entry) -> Iterator[Section]:
    result, labels, experiment = entry.result, entry.labels, entry.result._job.experiment
    caption = (
        "Over the region, with and without the filter: the worst run, and a few others if they "
        "share its surroundings"
    )
    arm = [image(entry.arm, "The body in the worst run, in its workspace")] if entry.arm else []
    yield "Paths", [image(entry.paths, caption), *arm]

    header = "quantile", *(f"{100 * level:g}%" for level in result.quantiles["margin"])
    rows = [(name, *(f"{v:.3g}" for v in own.values())) for name, own in result.quantiles.items()]
    picture = pictures.margins_picture(result, labels)
    body = [image(picture, "The distribution of each run's least margin")]
    yield "Margins", [*body, as_html([Table(header, rows)])]

    header = "run", "least margin" + " or clearance" * experiment.watches_contacts, "problems"
    rows = [
        (str(run.index), f"{run.margin:.4g}", ", ".join(run.problems).replace("_", " ") or "none")
        for run in result.worst
    ]
    picture = pictures.run_picture(experiment.filt, entry.worst, labels)
    body = [image(picture, "The worst run over time, with limits dashed")]
    yield f"Worst run: {result.worst[0].index}", [*body, as_html([Table(header, rows)])]
