"""Bounds, from the lengths of the links, on how a point of a robot can move."""

import numpy as np

from .tree import Tree


def placed(tree: Tree, carriers: np.ndarray, points: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Where the points are, for a batch of positions."""
    poses = tree.poses(q)[:, carriers, :3]
    return np.einsum("bkxy,ky->bkx", poses[..., :3], points) + poses[..., 3]


def levers(tree: Tree, carriers: np.ndarray, points: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """[i, j] bounds the speed of point i for a unit speed of joint j, at any q within `travel`.

    For a slide that is 1. For a hinge it is the distance from its axis, which is no more than the
    length of any path from the axis to the point. A path that bends only on the axes of the hinges
    between them keeps its length as they turn, and each slide on the way can add half its travel.
    """
    middle = np.nan_to_num(travel, posinf=0, neginf=0).mean(axis=0)
    poses, centres = tree.poses(middle[None])[0], placed(tree, carriers, points, middle[None])[0]
    halves = (travel[1] - travel[0]) / 2
    play = np.array(
        [d.multiplier and abs(d.multiplier) * halves[d.coordinate] for d in tree.drives]
    )
    bounds = np.zeros((len(points), len(tree.parents)))
    for part in np.unique(carriers[carriers >= 0]):
        riders, joints = carriers == part, np.flatnonzero(tree.above[part])
        for place, joint in enumerate(joints):
            onward = joints[place:]
            if tree.slides[joint]:
                bounds[riders, joint] = 1
                continue
            lengths = _path_lengths(poses[onward[~tree.slides[onward]]], centres[riders])
            bounds[riders, joint] = lengths + play[onward[tree.slides[onward]]].sum()
    return bounds


def _path_lengths(frames: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The length of a short path to each end, through the z axis of each frame in turn.

    Every such path is a valid bound, so the search (reweighted least squares) need not converge.
    """
    axes, count = frames[:, :3, 2], len(frames)
    origins = np.broadcast_to(frames[:, :3, 3], (len(ends), count, 3))
    legs = np.diff(np.concatenate([origins, ends[:, None]], axis=1), axis=1)
    # How each leg changes as each bend slides along its axis.
    slopes = (np.eye(count, k=1) - np.eye(count))[:, :, None] * axes
    squares, weights = np.einsum("lax,lbx->lab", slopes, slopes), np.ones((len(ends), count))
    best = np.full(len(ends), np.inf)
    for _ in range(30 if count > 1 else 1):
        right = -np.einsum("el,lax,elx->ea", weights, slopes, legs)
        shifts = np.linalg.solve(np.tensordot(weights, squares, 1), right[..., None])[..., 0]
        lengths = np.linalg.norm(legs + np.einsum("lax,ea->elx", slopes, shifts), axis=2)
        best, weights = np.minimum(best, lengths.sum(axis=1)), 1 / np.maximum(lengths, 1e-7)
    return best


def curvature(tree: Tree, bounds: np.ndarray) -> np.ndarray:
    """H with ‖cᵢ″‖ ≤ Σ Hᵢⱼₗ|Δⱼ||Δₗ| along q + sΔ, from the `levers`.

    If joint j is l or is above it, ∂²c/∂θⱼ∂θₗ is axisⱼ × ∂c/∂θₗ for a hinge, and 0 for a slide.
    """
    turned = tree.above[:-1] & ~tree.slides
    lower = np.where(turned, bounds[:, :, None], 0)
    coupling = np.abs(tree.coupling)
    with np.errstate(invalid="ignore"):  # an endless slide gives NaN, which the caller refuses
        return coupling.T @ np.maximum(lower, lower.swapaxes(1, 2)) @ coupling
