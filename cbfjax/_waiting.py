"""Say what is being compiled, when that takes long enough to wonder."""

import contextlib
import contextvars
import inspect
import os
import sys
import threading
import time
from collections.abc import Iterator

import jax

_PATIENCE = 2.0  # seconds
# By the package that asked for it, the innermost first.
_SUBJECTS = {
    "_certify": "compiling the certificate's checks",
    "_compile": "compiling the step",
    "_design": "compiling the filter's design",
    "_evaluate": "compiling the runs",
    "_export": "compiling the test vectors",
    "_report": "compiling the pictures",
    "_risk": "compiling the search for rare failures",
    "_robots": "fitting the robot's spheres",
    "_scenario": "compiling the scenario's filter",
    "_tune": "compiling the runs and their gradient",
}
_WAITING = "/cbfjax/compile/waiting"  # an event for our own waits, as JAX has for its own
_COMPILING = "/jax/core/compile/", _WAITING  # start the events of tracing, lowering and compiling
_IS_ANNOUNCING = contextvars.ContextVar("is_announcing", default=False)


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """All within it is one wait."""
    jax.monitoring.record_scalar(_WAITING, start := time.time())
    try:
        yield
    finally:
        jax.monitoring.record_event_duration_secs(_WAITING, time.time() - start)


@contextlib.contextmanager
def announcing() -> Iterator[None]:
    """Within it, stderr gets one line for each subject that keeps the user waiting."""
    if _IS_ANNOUNCING.get() or os.environ.get("CBFJAX_QUIET") == "1":
        yield
        return
    timers: list[threading.Timer | None] = []  # one for each event that is under way
    said: set[str] = set()
    waiter = threading.current_thread()

    def is_awaited(event: str) -> bool:
        return event.startswith(_COMPILING) and threading.current_thread() is waiter

    def say(subject: str) -> None:
        from tqdm import tqdm

        said.add(subject)
        tqdm.write(f"cbfjax: {subject}...", file=sys.stderr)

    def begin(event: str, *_args: object, **_: object) -> None:
        if is_awaited(event):
            is_news = not timers and (subject := _subject()) not in said
            timers.append(timer := threading.Timer(_PATIENCE, say, [subject]) if is_news else None)
            if timer:
                timer.daemon = True
                timer.start()

    def end(event: str, *_args: object, **_: object) -> None:
        if is_awaited(event) and timers and (timer := timers.pop()):
            timer.cancel()

    token = _IS_ANNOUNCING.set(True)
    jax.monitoring.register_scalar_listener(begin)
    jax.monitoring.register_event_duration_secs_listener(end)
    try:
        yield
    finally:
        _IS_ANNOUNCING.reset(token)
        jax.monitoring.unregister_scalar_listener(begin)
        jax.monitoring.unregister_event_duration_listener(end)


def _subject() -> str:
    frame = inspect.currentframe()
    while frame:
        top, _, rest = frame.f_globals.get("__name__", "").partition(".")
        if top == "cbfjax" and (subject := _SUBJECTS.get(rest.partition(".")[0])):
            return subject
        frame = frame.f_back
    return "compiling the filter"
