"""The code of `own_backup.json`: a cart whose motor lags, and a linear feedback for it."""

import equinox as eqx
import jax
import jax.numpy as jnp

import cbfjax as cj


def rates(x, u):
    return jnp.stack([x[1], x[2], (u[0] - x[2]) / 0.25])


class Feedback(eqx.Module):
    gain: jax.Array

    def __call__(self, x):
        return -self.gain @ x


def settled(x):
    return 0.1 - x @ jnp.array([[1.85, 1.2, 0.12], [1.2, 2.07, 0.21], [0.12, 0.21, 0.14]]) @ x


def home(gain=(1.0, 2.0, 0.3), horizon=6.0, terminal=settled):
    return cj.backups.Policy(Feedback(jnp.array([gain])), horizon, terminal)


def pusher(t, x):
    return jnp.ones(1)
