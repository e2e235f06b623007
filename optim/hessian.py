"""One agent's answer to a request for curvature, for a linear model."""

from itertools import combinations
from typing import Any

import numpy as np

from anylag.common.arrays import Indices, Vector
from anylag.optim.gram import Gram
from anylag.optim.losses import Loss, Softmax, softmax
from anylag.optim.metric import mirrored
from anylag.optim.sums import CurvatureRequest, pack_upper


def curvature_sums(
    gram: Gram, loss: Loss, margins: Vector, targets: Vector, request: CurvatureRequest, rows: float
) -> dict[str, Any]:
    """The fields of Sums that answer the request. `rows` is the count over all agents."""
    columns, parts = request.positions(len(gram.all_columns)), {}
    dtype = np.float32 if request.single else np.float64
    weights = loss.own_curvatures(margins, targets, request.damping).T
    if request.columns is not None:
        parts["diagonal"] = np.concatenate([gram.diagonal(own) for own in weights])
        parts["diagonal"] /= rows
    if request.form == "factor":
        root = gram.factor(
            lambda span: loss.curvature_roots(margins[span], targets[span]), loss.outputs, columns
        )
        return parts | {"factor": pack_upper(root) / np.sqrt(rows)}
    packed: Any
    if not len(columns):
        packed = np.zeros(0, dtype)
    elif isinstance(loss, Softmax) and request.form == "matrix":
        packed = pack_upper(coupled_classes(gram, softmax(margins), columns, request.share, dtype))
    else:
        uppers = (
            gram.upper(None if loss.quadratic else own, columns, request.share, dtype)
            for own in weights
        )
        packed = np.concatenate([pack_upper(upper) for upper in uppers]).astype(dtype, copy=False)
    packed /= rows
    return parts | {"rough_triangles" if request.single else "triangles": packed}


def coupled_classes(
    gram: Gram, chances: Vector, columns: Indices, share: float = 1.0, dtype: type = np.float64
) -> Any:
    """The softmax Hessian. In a row's margins it is Σ p_c·p_e·(1_c − 1_e)², over pairs of classes.

    No term cancels another, and each pair draws the rows that it is in doubt about.
    """
    classes, size = chances.shape[1], len(columns)
    blocks: Any = np.zeros((classes, size, classes, size), dtype)
    for c, e in combinations(range(classes), 2):
        pair = mirrored(gram.upper(chances[:, c] * chances[:, e], columns, share, dtype))
        blocks[c, :, e] = blocks[e, :, c] = -pair
        blocks[c, :, c] += pair
        blocks[e, :, e] += pair
    return blocks.reshape(classes * size, -1).T


def softmax_coupling(gram: Gram, loss: Loss, margins: Vector, targets: Vector) -> Vector:
    """The Hessian's diagonal, followed by its block for the intercepts."""
    chances = softmax(margins)
    block = -chances.T @ chances
    np.fill_diagonal(block, 0.0)
    np.fill_diagonal(block, -block.sum(axis=1))
    diagonals = (gram.diagonal(own) for own in loss.own_curvatures(margins, targets).T)
    return np.concatenate([*diagonals, block.ravel()])
