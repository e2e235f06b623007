"""Seeded problems that are hard on a solver, and their optima as SciPy finds them."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import softmax

LOSSES = "logistic", "squared", "softmax", "huber"
KINDS = "plain", "heavy tails", "huge cell", "extreme units", "duplicates", "wide", "very wide"
PENALTIES = "l2", "none", "l1", "elastic", "bounds", "tiny l2"


@dataclass
class Problem:
    X: np.ndarray
    y: np.ndarray
    options: dict
    usual: np.ndarray
    """The rows without a huge cell."""
    sparse: bool

    @property
    def data(self):
        return scipy.sparse.csr_array(self.X) if self.sparse else self.X, self.y

    def objective(self, coef, intercept, rows=slice(None), kind=np.longdouble):
        """With the slopes of the mean loss by the margins."""
        o, y = self.options, self.y[rows]
        coef = np.atleast_2d(coef).astype(kind)
        z = self.X[rows].astype(kind) @ coef.T + np.asarray(intercept, kind)
        if o["loss"] in ("squared", "huber"):
            delta, residuals = o.get("huber_delta", np.inf), z - y[:, None]
            slopes = np.clip(residuals, -delta, delta)
            losses = (slopes * (residuals - slopes / 2))[:, 0]
        else:
            z = np.hstack([0 * z, z]) if o["loss"] == "logistic" else z
            z -= z[np.arange(len(y)), y][:, None]
            losses, slopes = np.logaddexp.reduce(z, axis=1), softmax(z, axis=1)
            slopes[np.arange(len(y)), y] -= 1
            slopes = slopes[:, -len(coef) :]
        penalty = o["l2"] / 2 * np.sum(coef**2) + o["l1"] * np.abs(coef).sum()
        return losses.sum() / len(self.y) + penalty, slopes / len(self.y)

    def least_found(self, coef, intercept):
        """An upper bound on the optimum: L-BFGS-B from zero, and from the model under test."""
        given = np.atleast_2d(coef), np.atleast_1d(intercept)
        zero = 0 * given[0], 0 * given[1]
        found = [self._minimise(*given, slice(None)), self._minimise(*zero, self.usual)]
        found.append(self._minimise(*found[-1], slice(None)))
        return min(self.objective(*model)[0] for model in found)

    def _minimise(self, coef, intercept, rows):
        """Each weight is a positive part less a negative one, in units of its column's size."""
        o, X = self.options, self.X[rows]
        label = np.abs(self.y).mean() if o["loss"] in ("squared", "huber") else 1.0
        unit = label / np.sqrt((self.X[self.usual] ** 2).mean(axis=0) + o["l2"] + 1e-300)
        size, scale = coef.size, float(self.objective(0 * coef, 0 * intercept)[0])

        def unpack(v):
            weights = (v[:size] - v[size : 2 * size]).reshape(coef.shape) * unit
            return weights, v[2 * size :] * label * o["intercept"]

        def value_and_gradient(v):
            weights, bias = unpack(v)
            value, slopes = self.objective(weights, bias, rows, np.float64)
            by_weights, l1 = (slopes.T @ X + o["l2"] * weights) * unit, o["l1"] * unit
            value += np.sum(l1 * (v[:size] + v[size : 2 * size]).reshape(coef.shape))
            value -= o["l1"] * np.abs(weights).sum()
            by_bias = slopes.sum(axis=0) * label * o["intercept"]
            parts = (l1 + by_weights).ravel(), (l1 - by_weights).ravel(), by_bias
            return value / scale, np.concatenate(parts) / scale

        units, start = np.tile(unit, len(coef)), (coef / unit).ravel()
        ends = [o.get("upper", np.inf) / units, -o.get("lower", -np.inf) / units]
        box = [(0, end) for end in np.concatenate(ends)] + [(None, None)] * len(intercept)
        best = scipy.optimize.minimize(
            value_and_gradient,
            np.concatenate([np.maximum(start, 0), np.maximum(-start, 0), intercept / label]),
            jac=True,
            method="L-BFGS-B",
            bounds=box,
            options={"ftol": 0, "gtol": 1e-13, "maxiter": 60 if size > 1000 else 400},
        )
        return unpack(best.x)


def random_problem(seed):
    """Seeds in turn go through every loss, kind of data and penalty."""
    rng = np.random.default_rng(seed)
    loss, kind = LOSSES[seed % 4], KINDS[seed % 7]
    penalty = PENALTIES[(seed // 4 + seed // 84) % 6]
    rows, width = int(rng.integers(60, 300)), int(rng.integers(2, 12))
    if "wide" in kind:
        rows, width = int(rng.integers(20, 50)), 60 if kind == "wide" else 2100
    X = rng.standard_t(1.2 if kind == "heavy tails" else 30, (rows, width)) + rng.normal(size=width)
    if sparse := rng.random() < 0.3:
        X *= rng.random(X.shape) < 0.4
    signal = np.tanh(X[:, :5] / 3) @ rng.normal(size=(min(width, 5), 3)) * 2
    options = {"loss": loss, "intercept": rng.random() < 0.8, "l2": 0.0, "l1": 0.0}
    label = 10 ** rng.uniform(-8, 8) if kind == "extreme units" else 1.0
    if loss in ("squared", "huber"):
        y = (signal[:, 0] + 3 + rng.standard_t(2, rows)) * label
        options |= {"huber_delta": label * 10 ** rng.uniform(-3, 1)} if loss == "huber" else {}
    else:
        classes, label = 2 if loss == "logistic" else 3, 1.0
        y = (signal + rng.gumbel(size=signal.shape))[:, :classes].argmax(axis=1)
        y[:classes] = range(classes)
    usual = np.ones(rows, dtype=bool)
    if kind == "huge cell":
        X[5, 0], usual[5] = rng.choice([-1, 1]) * 10 ** rng.uniform(4, 14), False
    elif kind == "extreme units":
        X *= 10 ** rng.uniform(-9, 9, width)
    elif kind == "duplicates":
        X = np.column_stack([X, X[:, 0], X[:, 0] - 2 * X[:, 1], np.ones(rows), np.zeros(rows)])
    slope = min(label, options.get("huber_delta", np.inf))
    options |= {
        "l2": {"l2": 10 ** rng.uniform(-4, 0)},
        "tiny l2": {"l2": 10 ** rng.uniform(-8, -5)},
        "none": {},
        "l1": {"l1": slope * 10 ** rng.uniform(-3, -1)},
        "elastic": {"l1": slope * 10 ** rng.uniform(-3, -1), "l2": 1e-3},
        "bounds": {"lower": -0.1 * label * rng.integers(2), "l2": 1e-3 * rng.integers(2)},
    }[penalty]
    if penalty == "bounds" and rng.random() < 0.5:
        options["upper"] = 0.3 * label
    return Problem(X, y, options, usual, sparse)
