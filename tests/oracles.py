"""Problems and their answers, computed without anylag."""

import numpy as np
from scipy.special import expit, logsumexp
from sklearn.linear_model import LogisticRegression

HAS_ALPHA = "alpha" in LogisticRegression().get_params()


def strength(C):
    """Scikit-learn 1.10 replaces C with its inverse."""
    return {"alpha": 1 / C} if HAS_ALPHA else {"C": C}


def classes_problem(seed=0, rows=240, width=6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, width)) + rng.normal(size=width) / 2
    return X, np.where(rng.random(rows) < expit(X @ rng.normal(size=width) + 0.5), 1, -1)


def regression_problem(seed=0, rows=200, width=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, width)) @ (np.eye(width) + 0.3 * rng.normal(size=(width, width)))
    truth = rng.normal(size=width) * (rng.random(width) < 0.5)
    return X, X @ truth + 2 + rng.standard_t(3, size=rows)


def classification_objective(X, y, coef, intercept, l2, l1=0.0):
    coef, codes = np.atleast_2d(coef), np.unique(y, return_inverse=True)[1]
    margins = X @ coef.T + intercept
    if len(coef) == 1:
        margins = np.hstack([np.zeros_like(margins), margins])
    losses = logsumexp(margins, axis=1) - margins[np.arange(len(y)), codes]
    return losses.mean() + l2 / 2 * np.sum(coef**2) + l1 * np.abs(coef).sum()


def squared_objective(X, y, coef, intercept, l2, l1=0.0):
    return (
        np.mean((X @ coef + intercept - y) ** 2) / 2 + l2 / 2 * coef @ coef + l1 * abs(coef).sum()
    )


def pooled_classifier(X, y, l2=1e-3, intercept=True):
    """Scikit-learn's model on all rows, and its objective."""
    model = LogisticRegression(
        **strength(1 / (l2 * len(y)) if l2 else np.inf),
        fit_intercept=intercept,
        solver="newton-cholesky",
        tol=1e-12,
        max_iter=500,
    ).fit(X, y)
    return model, classification_objective(X, y, model.coef_, model.intercept_, l2)


def ring_weights(n):
    return (np.eye(n) + np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)) / 3


def metropolis_weights(n, edges):
    degrees, weights = np.bincount(np.ravel(edges).astype(int), minlength=n), np.zeros((n, n))
    for i, j in edges:
        weights[i, j] = weights[j, i] = 1 / (1 + max(degrees[i], degrees[j]))
    return weights + np.diag(1 - weights.sum(axis=1))


def synchronous_fixed_point(method, weights, step, X, y, l2):
    """Equations (2) and (9) of the paper, on a contiguous split, run until nothing moves."""
    parts = np.array_split(np.arange(len(y)), len(weights))

    def gradients(points):
        return np.array(
            [
                (X[p].T @ (-y[p] * expit(-y[p] * (X[p] @ x))) + len(p) * l2 * x) / len(y)
                for p, x in zip(parts, points, strict=True)
            ]
        )

    points = np.zeros((len(weights), X.shape[1]))
    for _ in range(100_000):
        move = step * gradients(points)
        moved = weights @ points - move if method == "dgd" else weights @ (points - move)
        if np.abs(moved - points).max() < 1e-14:
            return moved
        points = moved
    raise AssertionError("the synchronous iteration did not settle")


def save_csv(path, X, y):
    np.savetxt(path, np.column_stack([X, y]), delimiter=",", fmt="%.17g")
    return path
