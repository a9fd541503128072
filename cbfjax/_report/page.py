"""The self-contained HTML report. Every piece of text is escaped on its way in."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from .._certify import Certificate
from .._evaluate import Evaluation
from .._filter import SafetyFilter
from .._simulate import AnyRun
from .._store.files import VERSION
from . import pictures, summary
from .labels import Labels, positions, shared_unit

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #22262b; background: white;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h1, td { overflow-wrap: anywhere; }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dbe1; }
table { border-collapse: collapse; margin: .6rem 0; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0; }
td:not(:last-child) { white-space: nowrap; }
img { max-width: 100%; }
pre { background: #f3f5f7; padding: .8rem; overflow-x: auto; }
.verdict { font-size: 1.2rem; font-weight: 600; padding: .7rem 1rem; border-left: 6px solid; }
.safe { background: #e8f4ea; border-color: #2e7d43; }
.unsafe { background: #fbeaea; border-color: #b3261e; }
"""


def report(
    *,
    name: str,
    filt: SafetyFilter,
    result: Evaluation,
    unfiltered: Evaluation,
    certificate: Certificate,
    paths: bytes,
    worst: AnyRun,
    provenance: list[tuple[str, str]],
    source: str,
    labels: Labels = None,
    arm: bytes | None = None,
) -> str:
    sound = not result.unsafe and certificate.verdict != "refuted"
    levels = list(result.quantiles["margin"])
    claims = [
        (claim.name, claim.status, "yes" if claim.vital else "no", claim.text)
        for claim in sorted(certificate.claims, key=lambda claim: not claim.vital)
    ]
    quantiles = [
        (measure, *(f"{value:.3g}" for value in values.values()))
        for measure, values in result.quantiles.items()
    ]
    runs = [
        (str(run.index), f"{run.margin:.4g}", ", ".join(run.problems).replace("_", " ") or "none")
        for run in result.worst
    ]
    designed = filt.uncertainty is not None
    scope = "the model and the uncertainty that it was designed for" if designed else "the model"
    least = "least margin" + " or clearance" * result._job.experiment.watches_contacts
    body = [
        f"<h1>Safety report: {escape(name)}</h1>",
        f'<p class="verdict {"safe" if sound else "unsafe"}">{summary.verdict(result)}. '
        f"The certificate is {certificate.verdict}, for {scope}.</p>",
        _table((), summary.findings(result, unfiltered)),
        "<h2>Certificate</h2>",
        f"<p>{_scope(filt, certificate, result)}</p>",
        _table(("claim", "status", "vital", "finding"), claims),
        *_costs(certificate, shared_unit(positions(filt.system.n, labels, filt))),
        "<h2>Paths</h2>",
        _image(
            paths,
            "Over the region, with and without the filter: the worst run, and a few "
            "others if they share its surroundings",
        ),
        *([] if arm is None else [_image(arm, "The body in the worst run, in its workspace")]),
        "<h2>Margins</h2>",
        _image(
            pictures.margins_picture(result, labels), "The distribution of each run's least margin"
        ),
        _table(("quantile", *(f"{100 * level:g}%" for level in levels)), quantiles),
        f"<h2>Worst run: {result.worst[0].index}</h2>",
        _image(
            pictures.run_picture(filt, worst, labels), "The worst run over time, with limits dashed"
        ),
        _table(("run", least, "problems"), runs),
        "<h2>To repeat it</h2>",
        _table((), provenance),
        f"<pre>{escape(source)}</pre>",
    ]
    head = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta name="format" content="cbfjax report {VERSION}">\n'
        f"<title>Safety report: {escape(name)}</title>\n<style>{_STYLE}</style>"
    )
    return "\n".join([head, *body, "</html>\n"])


def _scope(filt: SafetyFilter, certificate: Certificate, result: Evaluation) -> str:
    text = f"For the filter's own model, with γ = {certificate.gamma:.4g} and "
    text += f"ε = {certificate.epsilon:.4g}"
    if filt.uncertainty is None:
        text += ". Only the runs cover disturbance, noise and delay."
    else:
        text += ", in any world within the uncertainty that the filter was designed for."
        text += " Only the runs cover what the scenario adds beyond that."
    if result._job.experiment.radius is not None:
        text += " It is that of one robot's filter; the runs test the whole fleet."
    return text


def _costs(certificate: Certificate, unit: str) -> list[str]:
    names = "margin", "margin_at_speed"
    rows = [
        (claim.name, *(f"{claim.figures[name]:.3g} {unit}" for name in names))
        for claim in certificate.claims
        if "margin_at_speed" in claim.figures
    ]
    section = [
        "<h2>What the uncertainty costs</h2>",
        "<p>How much nearer to a wall the robot could plan to stop without each kind. The kinds "
        "strengthen one another, so the figures do not add up.</p>",
        _table(("kind", "at rest", "at top speed"), rows),
    ]
    return section if rows else []


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    return "<table>" + "\n".join(lines) + "</table>"


def _image(png: bytes, caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<p>{escape(caption)}.</p><img alt="{escape(caption)}" src="{source}">'
