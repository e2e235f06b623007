"""The problems, read without anylag, and the check that a model solves one."""

import dataclasses
import gzip
import os
import sys
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

import anylag

ACCURACY = 1e-8
COVERTYPE, MNIST = "covtype/covtype.data.gz", "mnist/train-images-idx3-ubyte.gz"


def data_file(name):
    if "ANYLAG_DATA" not in os.environ:
        sys.exit("Set ANYLAG_DATA to the folder of public data sets: see docs/development.md.")
    return Path(os.environ["ANYLAG_DATA"], name).resolve()


@dataclass
class Case:
    """One problem: as scikit-learn takes it (X, y), and as anylag does (data, options)."""

    name: str
    X: np.ndarray
    y: np.ndarray
    data: tuple
    options: dict = field(default_factory=dict)
    divisor: np.ndarray | float = 1.0
    l2: float = 1e-3
    l1: float = 0.0
    intercept: bool = True
    solvers: tuple = ("newton-cholesky", "newton-cg", "lbfgs", "liblinear")
    """The likeliest winner comes first, so that the others can be cut short."""

    def but(self, name, **changes):
        return dataclasses.replace(self, name=f"{self.name}, {name}", **changes)

    def peer(self, solver, tol):
        if solver.startswith("Lasso"):
            gram = solver.endswith("Gram")
            return Lasso(self.l1, tol=tol, precompute=gram, max_iter=10**6)
        if solver == "skglm":
            from skglm import SparseLogisticRegression

            return SparseLogisticRegression(self.l1, tol=tol, max_iter=200)
        return LogisticRegression(
            C=1 / ((self.l1 or self.l2) * len(self.y)),
            l1_ratio=float(bool(self.l1)),
            fit_intercept=self.intercept,
            solver=solver,
            tol=tol,
            max_iter=5000,
            intercept_scaling=1000,  # liblinear penalises the intercept, but this makes it slight
            random_state=0,
        )

    def objective(self, coef, intercept):
        margins = self.X @ np.atleast_2d(coef).T + intercept
        penalty = self.l2 / 2 * np.sum(coef**2) + self.l1 * np.abs(coef).sum()
        if self.options.get("loss") == "squared":
            return np.mean((margins[:, 0] - self.y) ** 2) / 2 + penalty
        if margins.shape[1] == 1:
            margins = np.hstack([0 * margins, margins])
        own = margins[np.arange(len(self.y)), np.unique(self.y, return_inverse=True)[1]]
        return np.mean(logsumexp(margins, axis=1) - own) + penalty

    @cached_property
    def optimum(self):
        model = self.peer(self.solvers[0], 1e-12 if self.l1 else 1e-9).fit(self.X, self.y)
        return self.objective(model.coef_, model.intercept_)

    def error(self, coef, intercept):
        return self.objective(coef, intercept) - self.optimum

    def is_accurate(self, coef, intercept):
        return self.error(coef, intercept) <= ACCURACY

    def solve(self, **options):
        """anylag's result, with 8 agents on the paper's graph, once its model is checked."""
        model = {"topology": "paper", "l2": self.l2, "l1": self.l1, "intercept": self.intercept}
        result = anylag.solve(*self.data, **model | self.options | options)
        assert result.status == "converged", result.message
        assert self.is_accurate(result.coef * self.divisor, result.intercept), self.name
        return result


_WIDE_SOLVERS = "newton-cg", "lbfgs", "liblinear"
_SOFTMAX_SOLVERS = "newton-cg", "lbfgs"
_LASSO = {"l1": 1e-3, "l2": 0.0, "solvers": ("Lasso on the Gram", "Lasso")}


@cache
def covertype(kind="binary"):
    if kind != "binary":
        case = covertype()
        return {
            "weak": lambda: case.but("l2 = 1/N", l2=1 / len(case.y)),
            "classes": lambda: case.but(
                "seven classes",
                y=case.data[1],
                options={"scale": "maxabs"},
                solvers=(*_SOFTMAX_SOLVERS, "newton-cholesky"),
            ),
            "lasso": lambda: case.but(
                "lasso",
                y=case.data[1] * 1.0,
                options={"scale": "maxabs", "loss": "squared"},
                **_LASSO,
            ),
        }[kind]()
    table = pd.read_csv(data_file(COVERTYPE), header=None).to_numpy()
    rows, largest = np.ascontiguousarray(table[:, :-1]), np.abs(table[:, :-1]).max(axis=0)
    options = {"positive": 2, "scale": "maxabs"}
    return Case(
        "Covertype", rows / largest, table[:, -1] == 2, (rows, table[:, -1]), options, largest
    )


@cache
def mnist(kind="binary"):
    def read(name, offset):
        return np.frombuffer(gzip.decompress(data_file(name).read_bytes()), np.uint8, offset=offset)

    digits = read("mnist/train-labels-idx1-ubyte.gz", 8)
    if kind == "classes":
        return mnist().but("ten classes", y=digits, options={}, solvers=_SOFTMAX_SOLVERS)
    if kind == "lasso":
        return mnist().but("lasso", y=digits * 1.0, options={"loss": "squared"}, **_LASSO)
    pixels, options = read(MNIST, 16).reshape(-1, 784) / 255, {"positive": "5,6,7,8,9"}
    solvers = "newton-cg", "newton-cholesky", "lbfgs", "liblinear"
    return Case("MNIST", pixels, digits > 4, (data_file(MNIST),), options, solvers=solvers)


@cache
def reuters(kind):
    lines = gzip.decompress(data_file("text/r8.tsv.gz").read_bytes()).decode().splitlines()
    topics, texts = zip(*(line.split("\t", 1) for line in lines), strict=True)
    vectoriser = CountVectorizer(dtype=float) if kind == "word counts" else TfidfVectorizer()
    X, y = vectoriser.fit_transform(texts), np.array(topics) == "acq"
    if kind == "l1":
        solvers = "skglm", "liblinear"
        return Case("R8, TF-IDF, l1 = 1/N", X, y, (X, y), l2=0.0, l1=1 / len(y), solvers=solvers)
    return Case(f"R8, {kind}", X, y, (X, y), l2=1 / len(y), solvers=_WIDE_SOLVERS)


@cache
def libsvm(name):
    X, y = load_svmlight_file(data_file(f"libsvm/{name}"))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return Case(name, X, y, (X, y))


@cache
def a9a_pairs():
    case = libsvm("a9a")
    X = PolynomialFeatures(2, interaction_only=True, include_bias=False).fit_transform(case.X)
    return case.but("all pairs", X=X, data=(X, case.y), solvers=_WIDE_SOLVERS)


def breast_cancer():
    X, y = load_breast_cancer(return_X_y=True)
    return Case("Breast cancer, unscaled", X, y, (X, y))
