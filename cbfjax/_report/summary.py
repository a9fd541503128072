"""An evaluation in words, for the terminal and the report alike."""

from .._evaluate import Evaluation
from .._evaluate.statistics import metrics_table
from .._html import Table, as_text


def verdict(result: Evaluation) -> str:
    if not result.unsafe:
        return f"No violation and no failure in {result.runs:,} runs"
    return f"Unsafe in {result.unsafe:,} of {result.runs:,} runs"


def findings(result: Evaluation, unfiltered: Evaluation | None) -> list[tuple[str, str]]:
    def parts(total: int, suffix: str, *kinds: str) -> str:
        counts = ", ".join(f"{kind} {getattr(result, f'{kind}_{suffix}'):,}" for kind in kinds)
        return f"{total:,}" + (f" ({counts})" if total else "")

    touches = result._job.experiment.watches_contacts
    broken = ("position", "speed", "input", *["contact"] * touches)
    broken += ("requirement",) * (result._job.experiment.required is not None)
    rows = [
        ("violations", parts(result.violations, "violations", *broken)),
        ("failures", parts(result.failures, "failures", "solver", "integrator", "start")),
        ("least margin", f"{result.min_margin:.4g}"),
        ("worst run", str(result.worst[0].index)),
        (
            "chance of an unsafe run",
            f"at most {result.upper_bound:.3g}, with {100 * result.confidence:g}% confidence",
        ),
    ]
    if touches:
        rows[3:3] = _nearness(result)
    if result.excursions:
        rows.insert(2, ("excursions", _excursions(result)))
    if unfiltered is not None:
        # The verdict counts every kind of unsafe run, so it is no match for the row without.
        if result.unsafe:
            rows.append(("with the filter", _breaches(result, result)))
        rows.append(("without the filter", _breaches(unfiltered, result)))
    return rows


def _breaches(one: Evaluation, filtered: Evaluation) -> str:
    text = f"{one.position_violations:,} of {one.runs:,} runs leave the region"
    if filtered.speed_violations:
        text += f", {one.speed_violations:,} break a speed limit"
    if filtered._job.experiment.watches_contacts:
        text += f", {one.contact_violations:,} make an unsafe contact"
    if filtered._job.experiment.required is not None:
        text += f", {one.requirement_violations:,} break a requirement"
    diverged = one.integrator_failures
    return text + (f", and {diverged:,} diverge" if diverged else "")


def _nearness(result: Evaluation) -> list[tuple[str, str]]:
    text = f"{result.contacts:,} runs in motion, {result.contacts_at_rest:,} at rest"
    if result.contacts_at_rest and not result.contact_violations:
        text += " (by obstacles with a speed bound, as the promise allows)"
    rows = [("least clearance", f"{result.min_clearance:.4g}"), ("contacts", text)]
    if result.obstructions:
        text = f"in {result.obstructions:,} runs something lay across the way to a stop"
        rows.append(("obstructions", text))
    return rows


def _excursions(result: Evaluation) -> str:
    experiment = result._job.experiment
    text = f"{result.excursions:,} runs strayed from the safe set and were steered back"
    if not result.violations:
        text += "; none broke a limit"
    world = experiment.world
    exact = world.plant is None and world.disturbance is None and not world.spread
    if exact and experiment.filt.dt is None and experiment.substeps and not result.failures:
        text += f". The model is exact, so suspect the steps of {experiment.period:g} s: lower step"
    return text


def text(result: Evaluation, unfiltered: Evaluation | None) -> str:
    metrics = [metrics_table(result.metrics, result.confidence)] * bool(result.metrics)
    return as_text([verdict(result), Table((), findings(result, unfiltered)), *metrics])
