"""`report`: the safety case of an evaluation or a comparison, as one page."""

import os
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

from .. import __version__
from .._atomic import write_atomically
from .._certify import Certificate, certify
from .._evaluate import Comparison, Evaluation
from .._evaluate.job import Job, without_filter
from .._evaluate.launcher import Launcher, runs_around
from .._html import Table, as_html
from .._risk import Risk
from .._waiting import announcing
from . import pictures
from .labels import Labels
from .page import heading, listing, page
from .sections import Entry, sections, verdict

Rows = Sequence[tuple[str, str]]


@announcing()
def report(
    result: Evaluation | Comparison,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    risk: Risk | Mapping[str, Risk] | None = None,
    labels: Labels = None,
) -> Path:
    """Write one page for a reviewer, which needs no other file, and return its path.

    It has the claim and its assumptions, the world of the runs, the rates, the metrics, the worst
    runs, and how to repeat it. It has the causes of failure if the result was made with
    `per_run=True`.

    Args:
        result: of `evaluate` or of `compare`.
        title: by default, the file's name.
        risk: of `estimate_risk` in the same world. For a comparison, one for each of some names.
        labels: a (name, unit) pair for each coordinate.
    """
    path = Path(path)
    if not isinstance(result, Evaluation | Comparison):
        raise ValueError(
            f"report takes the result of evaluate or of compare, got {type(result).__name__}."
        )
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise ValueError(f"{path} must end in .html, and be in a folder that exists.")
    both = result if isinstance(result, Comparison) else None
    results = {"": result} if isinstance(result, Evaluation) else result.results
    risks = {} if risk is None else risk if isinstance(risk, Mapping) else {"": risk}
    if not all(name in results and isinstance(one, Risk) for name, one in risks.items()):
        wanted = f"map some of {list(results)} to results" if both else "be a result"
        raise ValueError(f"risk must {wanted} of estimate_risk.")
    entries = {
        name: illustrated(one, labels)._replace(risk=risks.get(name))
        for name, one in results.items()
    }
    first = next(iter(results.values()))
    write_atomically(path, case(title or path.stem, entries, both, _in_python(first, bool(both))))
    return path


def illustrated(
    result: Evaluation,
    labels: Labels = None,
    axes: tuple[int, int] = (0, 1),
    certificate: Certificate | None = None,
) -> Entry:
    """With its worst run drawn, and its filter certified."""
    job, experiment = result._job, result._job.experiment
    filt, launchers = experiment.filt, (Launcher(job), Launcher(without_filter(job)))
    own, bare = runs_around(result.worst[0].index, *launchers)
    if certificate is None and experiment.filtered:
        certificate = certify(
            experiment.guard or experiment.follower or filt, given=experiment.feed
        )
    paths = pictures.paths_picture(filt, own if experiment.filtered else None, bare, axes, labels)
    arm = pictures.body_picture(filt, own[0])
    return Entry(result, certificate, own[0], paths, arm, labels=labels)


def case(
    name: str,
    entries: Mapping[str, Entry],
    comparison: Comparison | None,
    repeat: Rows,
    sources: Sequence[str] = (),
) -> str:
    body = [verdict(entry, own if comparison else None) for own, entry in entries.items()]
    if comparison is not None:
        body += [heading("Comparison"), as_html(comparison._blocks())]
    for own, entry in entries.items():
        body += [heading(own)] * (comparison is not None)
        for title, parts in sections(entry):
            body += [heading(title, 2 if comparison is None else 3), *parts]
    body += [heading("To repeat it"), as_html([Table((), [*repeat, *_machine(entry)])])]
    return page(name, [*body, *map(listing, sources)])


def _in_python(result: Evaluation, is_comparison: bool) -> Rows:
    job: Job = result._job
    data = np.asarray(jax.random.key_data(job.key)).tolist()
    key = (
        f"jax.random.wrap_key_data(jax.numpy.uint32({data}), impl='{jax.random.key_impl(job.key)}')"
    )
    call = "compare(entries" if is_comparison else "evaluate(filt, policy"
    options = f"key=key, runs={job.runs}, t1={job.experiment.t1!r}, chunk={job.chunk}"
    rows = [("all runs", f"cj.{call}, {options}, ...), with the same world"), ("key", key)]
    return rows + [("the worst run", f"result.replay({result.worst[0].index})")] * (
        not is_comparison
    )


def _machine(entry: Entry) -> Rows:
    names = "jax", "jaxlib", "diffrax", "equinox", "qpax", "scipy", "scikit-learn"
    packages = [f"{name} {metadata.version(name)}" for name in names]
    versions = ", ".join(
        [f"cbfjax {__version__}", *packages, f"Python {platform.python_version()}"]
    )
    devices = f"{jax.device_count()} × {jax.default_backend()}, {entry.worst.xs.dtype}"
    return [("versions", versions), ("devices", devices)]
