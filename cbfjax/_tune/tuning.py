"""Choose how to tune, and keep the result only if held-out runs bear it out."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from .._arrays import Numeric, Scalar, UserFunction, whole_number
from .._certify import certify
from .._certify.certificate import REFUTED
from .._chunks import ChunkFilter
from .._filter import SafetyFilter
from .._refusals import Refusal
from .._safe_set.proposals import pieces_of
from .._setpoint import SetpointFilter
from .._simulate import Run
from .._simulate.experiment import Experiment, plan
from .._simulate.policy import PolicyLike, as_given
from .._waiting import announcing
from .backup import can_learn, enlarge
from .braking import within_inputs
from .descent import descend
from .limit import is_covered, meet_risk
from .loss import Loss
from .parameters import Learn, learns_leaves, selectors
from .result import History, Performance, Tuning
from .search import RANGES, search
from .starts import Starts, split_starts
from .trials import Trials

_TRAINING_STATES, _HELD_OUT_STATES = 4096, 128
_TAIL_BATCHES = 8  # of runs for each candidate, where their tail is extrapolated
_DEFAULT_RISK = 1e-6  # aimed for in a world that the certificate does not cover


@announcing()
def tune(
    filt: SafetyFilter | SetpointFilter,
    policy: PolicyLike | None = None,
    loss: Loss | Callable[[Run], Scalar] | None = None,
    *,
    learn: Learn | None = None,
    key: PRNGKeyArray | None = None,
    t1: float = 5.0,
    x0: Numeric | None = None,
    steps: int = 100,
    batch: int = 32,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    risk: float | None = None,
    **options: Any,
) -> Tuning:
    """Give a filter the most freedom that is still safe, or lower a loss of your own.

    Every iterate keeps γδ > ε, γ·dt ≤ 2, and γ and the braking set within the bounds that
    `certify` accepts. If the result is worse on held-out runs, the given filter comes back.

    Args:
        policy: the controller in the runs. To learn a backup alone, it may be left out.
        loss: a `Loss`, or `loss(run) -> number`, for gradient descent. By default a filter with a
            braking set is searched for the quickest crossing of its region, with no loss of
            safety. For the paper's brake, or a policy, the default is `Loss(intervention=1)`.
        learn: any of "gamma", "epsilon", "braking", "speed_reserve", "gains", "policy", and
            functions that pick leaves of the filter, such as `lambda f: f.system.masses`. By
            default the first two, and in a search those of the first four that apply. The brake
            follows a limit on the input that is learnt, such as `lambda f: f.inputs.radius`.
            "backup", the default for a backup policy with numbers to learn, enlarges the safe set.
            Its loss is the share of sampled states that are outside, and any rest is learnt after.
        x0: initial states, of which a quarter is held out. By default runs start at rest, from
            safe positions spread over the region; with a `risk`, as in `evaluate`.
        steps: of the descent, or the most candidates of a search.
        batch: the runs in each step.
        optimizer: by default Adam with a cosine decay, from a rate of 0.2 for γ, ε, the braking
            set and the gains, which are learnt as logarithms, and of 0.01 for the rest.
        progress: show a progress bar on stderr.
        risk: search for the least loss, or the quickest crossing, whose probability of an unsafe
            run is at most this. It takes the place of any margins for the worst case.
        **options: `uncertainty`, `obstacles` and the other options of `simulate`. A requirement
            among the `metrics` is kept like a limit.
    """
    if isinstance(filt, ChunkFilter):
        raise Refusal.CHUNKS_TUNE.error()
    if learn is None and loss is None and risk is None and isinstance(filt, SafetyFilter):
        learn = ["backup"] if can_learn(filt) else None
    items = [learn] if isinstance(learn, str) or callable(learn) else list(learn or ())
    learn = learn if learn is None else items  # A generator can be read only once.
    if "backup" in items:
        rest = [one for one in items if one != "backup"]
        if not rest and (loss is not None or risk is not None):
            raise ValueError(
                "A backup is learnt for the size of its safe set, and takes no loss or risk. "
                'Leave them out, or also name what they are for, as in learn=["backup", "gamma"].'
            )
        shared = dict(key=key, steps=steps, optimizer=optimizer, progress=progress)
        first = _tune_backup(filt, policy, t1, x0, batch, options, **shared)  # type: ignore[arg-type]
        if not rest:
            return first
        shared |= dict(learn=rest, t1=t1, x0=x0, batch=batch, risk=risk)  # type: ignore[arg-type]
        second = tune(first.filter, policy, loss, **shared, **options)  # type: ignore[arg-type]
        second.notes = *first.notes, *second.notes
        return second
    if policy is None:
        raise ValueError("tune judges a filter by its runs, so give it a policy.")
    given = plan(filt, policy, t1, **options)
    subject, filt = filt, given.filt
    if given.radius is not None:
        raise Refusal.FLEET_TUNE.error()
    if risk is not None and not 0 < risk < 1:
        raise ValueError(f"risk must be a probability between 0 and 1, such as 1e-3, got {risk}.")
    steps, batch = whole_number("steps", steps), whole_number("batch", batch)
    is_bounded, is_actuated = filt.safe_set.braking is not None, filt.system.m >= filt.system.n
    is_actuated &= filt.safe_set._backup.is_straight  # Others cannot cross along any axis.
    is_open = loss is None and optimizer is None and (is_bounded or not is_actuated)
    searches = is_open or risk is not None
    aim = risk or (None if is_covered(given) else _DEFAULT_RISK)
    chosen = selectors(_usual(filt, searches, aim) if learn is None else learn, given.policy)
    searches &= set(chosen) <= set(RANGES) and optimizer is None
    if risk is not None and not searches:
        raise ValueError(
            f"A risk is met by a search, which takes no optimizer and learns only {list(RANGES)}. "
            "Train the rest first, then tune that result to the risk."
        )
    objective = loss if isinstance(loss, Loss | None) else UserFunction("loss", loss)
    if loss is None and not (searches and is_actuated):
        hurries = searches or (is_bounded and "policy" not in chosen)
        objective = Loss(progress=1.0) if hurries else Loss(intervention=1.0)
    state_key, report_key, train_key = jax.random.split(
        jax.random.key(0) if key is None else key, 3
    )
    size = batch * (_TAIL_BATCHES if aim else 1) if searches else _HELD_OUT_STATES
    training, held_out = split_starts(filt.safe_set, x0, state_key, _TRAINING_STATES, size)
    if searches:  # the same number of runs, so that one compiled program serves both
        training, held_out = training.cycled(size), held_out.cycled(size)
    if risk is not None and x0 is None:  # the risk is that of the starts which `evaluate` draws
        pieces = pieces_of(filt.safe_set.region)
        training = held_out = Starts(training.states, pieces=pieces, moving=True)
    trials = Trials(objective, training, held_out, train_key, report_key, steps, progress)

    certified = functools.partial(certify, given=given.feed)
    bound = None
    if risk is not None:
        starts = None if x0 is None else held_out.states
        tuned, rows, bound = meet_risk(given, chosen, trials, risk, starts)
    elif searches:
        tuned, rows = search(given, chosen, trials, aim, is_relative=True)
    else:
        tuned, rows = descend(given, chosen, trials, batch, optimizer)
        if learns_leaves(chosen) and certified(filt).verdict != REFUTED:
            tuned = dataclasses.replace(tuned, filt=within_inputs(tuned.filt))

    crosses = is_actuated and set(chosen) != {"policy"}
    before, after = trials.compare(given, tuned, crosses=crosses)
    made = subject._around(tuned.filt) if isinstance(subject, SetpointFilter) else tuned.filt
    certificate, notes = certified(made), []
    lost = after.lost_against(before, by_distance=not searches)
    if risk is not None:
        notes = _notes_on_risk(given, tuned, bound)
    elif "policy" not in chosen:
        fault = _fault(before, after, None if loss is not None else lost)
        is_bound = loss is None or learns_leaves(chosen)
        if is_bound and certificate.verdict == REFUTED != certified(subject).verdict:
            fault = "lost its certificate"
        if fault:
            notes = [f"The filter is unchanged: the tuned one {fault}."]
            made, after, certificate, lost = subject, before, certified(subject), None
    if made is not subject and certificate.verdict == REFUTED != certified(subject).verdict:
        notes.append("The tuned filter has lost its certificate. Print .certificate for the cause.")
        warnings.warn(notes[-1], stacklevel=3)
    if lost:
        notes.append(f"The tuned filter gives less freedom: it {lost}.")
        warnings.warn(notes[-1], stacklevel=3)

    history = History(*map(np.array, zip(*rows, strict=True)))
    result = Tuning(
        filter=made,
        policy=as_given(tuned.policy) if "policy" in chosen else policy,
        history=history,
        certificate=certificate,
        loss_before=before.loss,
        loss_after=after.loss,
        unsafe_after=after.unsafe,
        held_out=len(held_out.states),
        rollouts=trials.rollouts,
        skipped=int(history.skipped.sum()),
    )
    result.before, result.after, result.risk, result.notes = before, after, bound, tuple(notes)
    return result


def _tune_backup(
    filt: SafetyFilter,
    policy: PolicyLike | None,
    t1: float,
    x0: Numeric | None,
    batch: int,
    options: dict[str, Any],
    *,
    key: PRNGKeyArray | None,
    steps: int,
    optimizer: optax.GradientTransformation | None,
    progress: bool,
) -> Tuning:
    given = plan(filt, _idle(filt) if policy is None else policy, t1, **options)
    keys = jax.random.split(jax.random.key(0) if key is None else key, 3)
    filt = given.filt  # No wrapper holds a backup policy, and `enlarge` says so.
    found = enlarge(filt, keys[0], whole_number("steps", steps), optimizer, progress)
    starts = split_starts(filt.safe_set, x0, keys[1], 1, whole_number("batch", batch))[1]
    trials = Trials(Loss(intervention=1.0), starts, starts, keys[2], keys[2], steps, False)
    tuned, certificate = dataclasses.replace(given, filt=found.filt), certify(found.filt)
    before, after = trials.compare(given, tuned, crosses=False)
    before, after = before._replace(loss=found.before), after._replace(loss=found.after)
    fault = "found no more safe states" if found.filt is filt else _fault(before, after, None)
    if certificate.verdict == REFUTED:
        failed = next(claim for claim in certificate.claims if claim.status == REFUTED)
        fault = f"lost its certificate. {failed.text.rstrip('.')}"
    growth = (1 - found.after) / max(1 - found.before, 1e-9)
    made, note = found.filt, f"The safe set has {growth:.3g} times the volume that it had."
    if fault:
        made, after, certificate = filt, before, certify(filt)
        note = f"The filter is unchanged: the tuned one {fault}."
    history = History(*map(np.array, zip(*found.rows, strict=True)))
    counts = len(starts.states), found.rollouts + trials.rollouts, int(history.skipped.sum())
    figures = before.loss, after.loss, after.unsafe, *counts
    result = Tuning(made, policy, history, certificate, *figures)
    result.before, result.after, result.risk, result.notes = before, after, None, (note,)
    return result


def _idle(filt: SafetyFilter) -> PolicyLike:
    return lambda t, x: np.zeros(filt.system.m)


def _usual(filt: SafetyFilter, searches: bool, aim: float | None) -> list[str]:
    applies = {
        "gamma": filt.system.m >= filt.system.n or not filt.safe_set._backup.brakes,
        "epsilon": True,
        "braking": searches and filt.safe_set.braking is not None,
        "speed_reserve": searches and aim is not None and filt.safe_set.velocity is not None,
    }
    return [name for name in applies if applies[name]]


def _fault(before: Performance, after: Performance, lost: str | None) -> str | None:
    """Why the result is worse. Safety comes first, and only a stated loss may give up freedom."""
    if after.unsafe != before.unsafe:
        worse = f"was unsafe in {after.unsafe} held-out runs, against {before.unsafe}"
        return worse if after.unsafe > before.unsafe else None
    if not (after.loss <= before.loss or math.isnan(before.loss)):
        return f"had a held-out loss of {after.loss:.4g}, against {before.loss:.4g}"
    return lost and f"{lost}. Loss(progress=1) asks for freedom"


def _notes_on_risk(given: Experiment, tuned: Experiment, bound: float | None) -> list[str]:
    notes = []
    if tuned is given:
        notes.append("The filter is unchanged: no better one was found within the risk.")
    elif not eqx.tree_equal(given.filt.uncertainty, tuned.filt.uncertainty):
        notes.append("The margins for the worst case are gone, and the certificate leaves it out.")
    if bound is None:
        notes.append("A search for unsafe runs found no way to fail, so the risk has no figure.")
    return notes
