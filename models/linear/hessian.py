"""One agent's answer to a request for curvature, for a linear model."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from anylag.common.arrays import Indices, Vector
from anylag.models.linear.datafit import Datafit
from anylag.models.linear.design import Design
from anylag.models.linear.gram import Gram
from anylag.models.softmax import Softmax, softmax
from anylag.optim.blocks import CurvatureRequest, CurvatureSums, pack_upper, root_sums
from anylag.optim.metric import mirrored

_SLAB_CELLS = 1 << 22


def curvature_sums(
    gram: Gram, fit: Datafit, margins: Vector, request: CurvatureRequest, weight: float
) -> CurvatureSums:
    """`weight` is that of all agents' rows."""
    columns, diagonal, loss = request.positions(len(gram.all_columns)), None, fit.loss
    dtype = np.float32 if request.single else np.float64
    weights, roots = _row_terms(fit, margins, request)
    if request.columns is not None:
        diagonal = np.concatenate([gram.diagonal(column) for column in weights.T])
        diagonal /= weight
    if request.form == "factor" or (request.of == "scores" and loss.outputs > 1):
        return root_sums(gram.factor(roots, loss.outputs, columns), request, weight, diagonal)
    packed: Any
    if not len(columns):
        packed = np.zeros(0, dtype)
    elif isinstance(loss, Softmax) and request.form == "matrix":
        coupled = coupled_classes(gram, fit, softmax(margins), columns, request.share, dtype)
        packed = pack_upper(coupled)
    else:
        even = loss.quadratic and fit.weights is None and request.of != "scores"
        uppers = (
            gram.upper(None if even else own, columns, request.share, dtype) for own in weights.T
        )
        packed = np.concatenate([pack_upper(upper) for upper in uppers]).astype(dtype, copy=False)
    packed /= weight
    return request.answered_by(packed, diagonal)


def cluster_sums(
    design: Design, slopes: Vector, clusters: Indices, request: CurvatureRequest, weight: float
) -> CurvatureSums:
    """Σ score·scoreᵀ, where a score is the gradient of one cluster's rows."""
    rows, scaling = np.arange(len(clusters)), design.scaling
    adders = [csr_array((own, (clusters, rows))) for own in slopes.T]
    step, total = max(1, _SLAB_CELLS // (len(adders) * scaling.size)), None
    for start in range(0, adders[0].shape[0], step):
        scores = []
        for adder in (whole[start : start + step] for whole in adders):
            sums = adder @ design.rows
            by_weights = sums.toarray() if issparse(sums) else sums
            scores.append(
                scaling.gradient(by_weights, adder.sum(axis=1)).reshape(len(by_weights), -1)
            )
        part = root_sums(np.hstack(scores), request, weight)
        total = total.plus(part, in_place=True) if total else part
    assert total is not None
    return total


def _row_terms(
    fit: Datafit, margins: Vector, request: CurvatureRequest
) -> tuple[Vector, Callable[[slice], Vector]]:
    """What each row's outer product is multiplied by: for each output, and as square roots."""
    if request.of == "scores":
        slopes = fit.slopes(margins)
        return slopes**2, lambda span: slopes[span, None, :]
    if request.of == "information" and fit.loss.outputs == 1:
        expected = fit.weigh(fit.loss.expected_curvatures(margins, fit.targets))[:, None]
        return expected, lambda span: np.sqrt(expected[span, None, :])
    own = fit.own_curvatures(margins, request.damping)
    if fit.loss.outputs == 1:
        return own, lambda span: np.sqrt(own[span, None, :])
    return own, lambda span: fit[span].curvature_roots(margins[span])


def coupled_classes(
    gram: Gram,
    fit: Datafit,
    chances: Vector,
    columns: Indices,
    share: float = 1.0,
    dtype: type = np.float64,
) -> Any:
    """The softmax Hessian. In a row's margins it is Σ p_c·p_e·(1_c − 1_e)², over pairs of classes.

    No term cancels another, and each pair draws the rows that it is in doubt about.
    """
    classes, size = chances.shape[1], len(columns)
    blocks: Any = np.zeros((classes, size, classes, size), dtype)
    for c, e in combinations(range(classes), 2):
        pair = mirrored(gram.upper(fit.weigh(chances[:, c] * chances[:, e]), columns, share, dtype))
        blocks[c, :, e] = blocks[e, :, c] = -pair
        blocks[c, :, c] += pair
        blocks[e, :, e] += pair
    return blocks.reshape(classes * size, -1).T


def softmax_coupling(gram: Gram, fit: Datafit, margins: Vector) -> Vector:
    """The Hessian's diagonal, followed by its block for the intercepts."""
    chances = softmax(margins)
    block = -chances.T @ fit.weigh(chances)
    np.fill_diagonal(block, 0.0)
    np.fill_diagonal(block, -block.sum(axis=1))
    diagonals = (gram.diagonal(own) for own in fit.own_curvatures(margins).T)
    return np.concatenate([*diagonals, block.ravel()])
