"""The filter under test, and the ways to run it that must agree."""

import contextlib
import os
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import cbfjax as cj

from . import timed
from .subject import source


class Call(NamedTuple):
    """The arguments of a batch of calls, in the filter's units."""

    x: Any
    wanted: Any
    seen: tuple
    more: dict

    def rows(self, rows):
        return jax.tree.map(lambda one: one[rows], self)


class Refused(Exception):
    """cbfjax declined the situation, with a ValueError."""


@contextlib.contextmanager
def _refusals():
    try:
        yield
    except ValueError as error:
        raise Refused(str(error)) from error


@contextlib.contextmanager
def subject_for(world):
    """The script sets JAX's precision, which is put back afterwards."""
    before = jax.config.jax_enable_x64
    try:
        yield Subject(world)
    finally:
        jax.config.update("jax_enable_x64", before)


class Subject:
    def __init__(self, world):
        self.world, self.script = world, {"__name__": "hunted"}
        with _refusals():
            exec(source(world), self.script)
        self.filt, self._batch = self.script["filt"], self._batched()

    def _batched(self):
        call = self.script["call"]
        return jax.jit(jax.vmap(lambda one: call(one.x, one.wanted, one.seen, **one.more)))

    def __call__(self, calls):
        with _refusals():
            return jax.device_get(self._batch(calls))

    def start(self, x):
        return np.asarray(jax.vmap(self.filt.start)(x))

    def acting_after(self, acting, held):
        return np.asarray(_acting_after(self.filt, acting, held))

    def verdict(self):
        with _refusals():
            return cj.certify(self.filt, given=timed.given(self.world, 0.0)).verdict

    def by(self, route, calls):
        """The answers on another route, or None if this filter does not have that route."""
        first = calls.rows(0)
        example = dict(obstacles=self.script["sense"](*first.seen))
        example |= dict(robots=self.world.robots) if self.world.robots > 1 else {}
        example |= dict(given=first.more["given"]) if "given" in first.more else {}
        if route == "c":
            return self._stepped(cj.compile(self.filt, **example), calls)
        if route == "kernel":
            if getattr(cj.which_path(self.filt, **example), "gpu", None) != "kernel":
                return None
            with mock.patch.dict(os.environ, CBFJAX_KERNEL="1"):
                return self._anew(calls)
        with mock.patch.dict(os.environ, CBFJAX_NATIVE_LOOP="0"):
            return self._anew(calls)

    def _anew(self, calls):
        """The switches are read while tracing, so no other call may share a trace."""
        jax.clear_caches()
        try:
            return jax.device_get(self._batched()(calls))
        finally:
            jax.clear_caches()

    def _stepped(self, step, calls):
        command, answers = "velocity" if self.world.takes_velocity else "u_nom", []
        for one in map(calls.rows, range(len(calls.x))):
            seen = self.script["sense"](*one.seen)
            answers.append(step(one.x, **{command: one.wanted}, obstacles=seen, **one.more))
        return jax.tree.map(lambda *parts: np.stack(parts), *answers)


@jax.jit
def _acting_after(filt, acting, held):
    return jax.vmap(filt.acting_after)(acting, held)
