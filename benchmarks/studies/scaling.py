"""What a gradient, a large map and one bad state cost, and what a GPU would have to launch."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np

import cbfjax as cj
from benchmarks.cases import arm_filter, point_filter
from benchmarks.peers import program_of, qpax_filter
from benchmarks.timing import compiled_plain, judge, medians
from benchmarks.workloads import half_constrained, rollout
from cbfjax._solvers.active_set import _on_floors, minimise_from
from cbfjax._solvers.problem import Projection


def gradient():
    x0 = arm_filter(3.0).safe_set.sample(jax.random.key(0), 256)

    def cost(make_control):
        def of(parameters):
            filt = arm_filter(parameters[0])
            filt = dataclasses.replace(
                filt, safe_set=dataclasses.replace(filt.safe_set, epsilon=parameters[1])
            )
            return jnp.mean(jax.vmap(lambda x: rollout(make_control(filt), x, 200))(x0) ** 2)

        return of

    ours, point = cost(lambda filt: lambda x, u: filt(x, u).u), jnp.array([3.0, 0.1])
    sides = {
        "forward": (jax.jit(ours), point),
        "gradient": (jax.jit(jax.grad(ours)), point),
        'gradient with qpax (backend="i")': (
            jax.jit(jax.grad(cost(lambda f: qpax_filter(f, "i")))),
            point,
        ),
    }
    forward, backward, peer = medians(sides, 3, 256 * 200).values()
    return [
        judge("gradient of a rollout, over its forward pass", backward / forward, most=4),
        judge("gradient, against qpax", peer / backward, 10),
    ]


def pillars(side):
    """A hall with side × side pillars, each turned and moved a little."""
    rng, holes = np.random.default_rng(0), []
    for centre in 4 * np.indices((side, side)).reshape(2, -1).T + 2:
        angles = rng.uniform(0, 2 * np.pi) + np.pi / 2 * np.arange(4)
        holes.append(centre + rng.uniform(-0.4, 0.4, 2) + np.c_[np.cos(angles), np.sin(angles)])
    return cj.Region.from_polygon(4 * side * np.array([(0, 0), (1, 0), (1, 1), (0, 1)]), holes)


def map_size():
    sides = {}
    for region in pillars(3), pillars(7):
        filt = point_filter(region, dt=0.05)
        sides[f"{len(region.cells)} cells"] = jax.jit(jax.vmap(filt)), *half_constrained(filt, 8192)
    small, large = medians(sides, 11, 8192).values()
    return [judge("a large map over a small one", large / small, most=3)]


def one_bad_state():
    filt = arm_filter(1.0, inputs=cj.Box(-20, 20))
    xs, u_noms = half_constrained(filt, 10_000)
    batched, corner = jax.jit(jax.vmap(filt)), jnp.array([np.pi / 2 - 0.1, np.pi / 2 - 0.05, 0, 0])
    sides = {
        "clean": (batched, xs, u_noms),
        "one degenerate": (batched, xs.at[0].set(corner), u_noms.at[0].set(1e9)),
        "one infeasible": (batched, xs.at[0, 2:].set(90.0), u_noms),
    }
    clean, *bad = medians(sides, 21, 10_000).values()
    return [judge("one bad state, over a clean batch", max(bad) / clean, most=1.5)]


def launches():
    """Fused operations as this backend's compiler makes them, and the solver's iterations."""
    filt = arm_filter()
    xs, u_noms = half_constrained(filt, 8192)
    text = compiled_plain(jax.vmap(filt), xs[:128], u_noms[:128]).as_text()
    print(f"  plain vmap: {len(re.findall(r' fusion[(]', text))} fused kernels in the program")

    def is_solved(x, u_nom, most):
        projection = Projection.of(program_of(filt, x, u_nom))
        return minimise_from(projection, _on_floors(projection, 1), most).status == 0

    solved = jax.jit(jax.vmap(is_solved, (0, 0, None)))
    shares = [f"{most}: {np.mean(solved(xs, u_noms, most)):.1%}" for most in range(8)]
    print(f"  states solved within so many iterations: {', '.join(shares)}")
    return []


def main():
    return all([met for part in (gradient, map_size, one_bad_state, launches) for met in part()])
