"""NumPy on float64 rows ÷ the kernels, on an eighth of the rows and one thread."""

from functools import partial

import numpy as np
import scipy.sparse
import scipy.special
from threadpoolctl import threadpool_limits

from anylag.models.linear.datafit import Datafit
from anylag.models.linear.design import Design
from anylag.models.linear.gram import Gram
from anylag.models.logistic import Logistic
from anylag.models.softmax import Softmax
from anylag.optim.scaling import Scaling
from benchmarks.cases import a9a_pairs, covertype, mnist
from benchmarks.harness import compare, in_turns, timed


def _design(stored):
    width = stored.shape[1]
    return Design(stored, Scaling(np.ones(width), np.zeros(width), intercept=False))


def _shards():
    yield covertype("classes"), covertype().data[0][::8].astype(np.int16)
    yield mnist("classes"), np.rint(mnist().X[::8] * 255).astype(np.uint8)


def _race(title, plain, tuned, rtol=1e-9):
    expected = plain()
    np.testing.assert_allclose(tuned(), expected, atol=rtol * np.abs(expected).max())
    with threadpool_limits(1):
        samples = in_turns(partial(timed, plain), partial(timed, tuned), repeats=21)
    compare(title, *1e3 * np.array(samples), unit="ms")


def _logistic(rows, signs, x):
    margins = signs * (rows @ x)
    gradient = rows.T @ (-signs * scipy.special.expit(-margins))
    return np.append(gradient, np.logaddexp(0, -margins).sum())


def _softmax(rows, classes, x):
    logs = scipy.special.log_softmax(rows @ x.reshape(-1, rows.shape[1]).T, axis=1)
    slopes, own = np.exp(logs), (np.arange(len(rows)), classes.astype(int))
    slopes[own] -= 1
    return np.append(slopes.T @ rows, -logs[own].sum())


def _fused(design, loss, targets, x):
    summed = design.sweep(x, Datafit(loss, targets))
    return np.append(summed.gradient, summed.total)


def passes():
    """the value and the gradient by NumPy ÷ by the fused pass"""
    for case, narrow in _shards():
        rows, codes = narrow.astype(float), np.unique(case.y[::8], return_inverse=True)[1] * 1.0
        for loss, plain, targets in (
            (Logistic(), _logistic, codes % 2 * 2 - 1),
            (Softmax(int(codes.max()) + 1), _softmax, codes),
        ):
            x = np.random.default_rng(0).normal(size=loss.outputs * rows.shape[1]) * 1e-4
            for stored in (narrow, rows):
                title = f"{case.name.split(',')[0]}, {plain.__name__[1:]}, {stored.dtype}"
                fused = partial(_fused, _design(stored), loss, targets, x)
                _race(title, partial(plain, rows, targets, x), fused)


def gram():
    """the weighted Gram matrix of all rows by NumPy or SciPy ÷ by the kernels"""

    def plain(rows, weights):
        if isinstance(rows, np.ndarray):
            rooted = rows * np.sqrt(weights)[:, None]
            return np.triu(rooted.T @ rooted)
        return np.triu((rows.T @ rows.multiply(weights[:, None])).toarray())

    pairs = scipy.sparse.csr_array(a9a_pairs().X[::8])
    heavy = pairs[:, np.sort(np.argsort(-pairs.sum(axis=0))[:1024])].sorted_indices()
    for case, stored in (*_shards(), (a9a_pairs(), heavy.astype(np.uint8))):
        weights = np.random.default_rng(0).random(stored.shape[0])
        columns = np.arange(stored.shape[1])
        for dtype, rtol in ((np.float64, 1e-9), (np.float32, 1e-4)):
            tuned = partial(Gram(_design(stored)).upper, weights, columns, 1.0, dtype)
            title = f"{case.name.split(',')[0]}, {len(columns)} columns, in {dtype.__name__}"
            _race(title, partial(plain, stored.astype(float), weights), tuned, rtol)
