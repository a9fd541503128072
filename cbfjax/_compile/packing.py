"""The `given` of a call as one flat array."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, PyTreeDef

from .._constraints.state import as_given


class Packing:
    """For data of the structure and the shapes of `example`."""

    def __init__(self, example: PyTree, dtype: np.dtype) -> None:
        self.example, self.dtype = as_given(example), dtype
        self.leaves = jax.tree.leaves(self.example)
        self.structure: PyTreeDef = jax.tree.structure(self.example)
        self.shapes = [leaf.shape for leaf in self.leaves]
        self.size = sum(leaf.size for leaf in self.leaves)
        if not self.size:
            raise ValueError(f"given must hold some numbers, got {example!r}.")

    @property
    def form(self) -> tuple:
        return self.structure, [(leaf.shape, leaf.dtype) for leaf in self.leaves]

    def packed(self, given: PyTree) -> np.ndarray:
        try:
            parts = [np.asarray(one, self.dtype) for one in self.structure.flatten_up_to(given)]
        except (TypeError, ValueError):
            parts = []
        if given is None or [part.shape for part in parts] != self.shapes:
            raise ValueError(
                f"given must be like the example that the step was compiled with, {self.example}; "
                f"got {given!r}."
            )
        return np.concatenate(parts, axis=None)

    def unpacked(self, flat: Array) -> PyTree:
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in self.leaves[:-1]], dtype=int))
        return self.structure.unflatten(
            part.reshape(leaf.shape).astype(bool if leaf.dtype == jnp.bool_ else flat.dtype)
            for part, leaf in zip(parts, self.leaves, strict=True)
        )

    @property
    def places(self) -> list[str]:
        """Where each leaf lies in the flat array."""
        paths, first, found = jax.tree.flatten_with_path(self.example)[0], 0, []
        for path, leaf in paths:
            found.append(f"{leaf.size} from index {first}: given{jax.tree_util.keystr(path)}")
            first += leaf.size
        return found
