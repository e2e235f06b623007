"""Poisson regression with exposure on motor claims, against glum and scikit-learn."""

import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import xlogy
from sklearn.linear_model import PoissonRegressor

import anylag
from benchmarks.cases import ACCURACY, data_file
from benchmarks.harness import compare, in_turns, report, spread, timed
from benchmarks.speed import loosest_tolerance

_TERMS = ["coverage", "ageph", "sex", "bm", "power", "agec", "fuel", "use", "fleet"]
_COPIES = 10


class _Claims:
    def __init__(self, terms, l2):
        table = pd.read_csv(data_file("insurance/beMTPL97.csv.gz"))
        table = table.astype(
            dict.fromkeys(["coverage", "sex", "fuel", "use", "postcode"], "category")
        )
        self.table, self.terms, self.l2 = pd.concat([table] * _COPIES, ignore_index=True), terms, l2
        self.rates, self.exposure = (
            (self.table.nclaims / self.table.expo).to_numpy(),
            self.table.expo.to_numpy(),
        )
        columns = [
            pd.get_dummies(own, drop_first=True, sparse=True, dtype=float).sparse.to_coo()
            if own.dtype == "category"
            else scipy.sparse.coo_matrix(own.to_numpy(float)[:, None])
            for _, own in self.table[terms].items()
        ]
        self.X = scipy.sparse.hstack(columns, format="csr")
        self.optimum = self.objective(self.fitted("newton-cholesky", self.X, 1e-12))

    def fitted(self, solver, rows, tol):
        """Rates weighted by exposure have the same likelihood as counts with it as an offset."""
        from glum import GeneralizedLinearRegressor

        if solver == "glum":
            model = GeneralizedLinearRegressor(
                family="poisson", alpha=self.l2, gradient_tol=tol, drop_first=True
            )
        else:
            model = PoissonRegressor(alpha=self.l2, solver=solver, tol=tol, max_iter=300)
        with warnings.catch_warnings(action="ignore"):
            model.fit(rows, self.rates, sample_weight=self.exposure)
        return model.coef_, model.intercept_

    def objective(self, model):
        (coef, intercept), counts = model, self.table.nclaims.to_numpy()
        means = np.exp(self.X @ coef + intercept) * self.exposure
        penalty = self.l2 * self.exposure.mean() / 2 * (coef @ coef)
        return np.mean(xlogy(counts, counts / means) - counts + means) + penalty

    def solve(self, errors):
        options = {"loss": "poisson", "exposure": "expo", "topology": "paper", "errors": errors}
        formula = "nclaims ~ " + " + ".join(self.terms).replace("postcode", "C(postcode)")
        result = anylag.solve(
            self.table, formula=formula, l2=self.l2 * self.exposure.mean(), **options
        )
        assert result.status == "converged", result.message
        assert self.objective((result.coef, result.intercept)) - self.optimum <= ACCURACY
        return result

    def fastest(self, solvers, layouts):
        best = (math.inf,)
        for solver in solvers:
            for layout, rows in layouts.items():

                def fit(tol, solver=solver, rows=rows):
                    models = []
                    seconds = timed(lambda: models.append(self.fitted(solver, rows, tol)))
                    return seconds, self.objective(models[0]) - self.optimum

                tol, seconds = loosest_tolerance(fit, min(1.2 * best[0], 120.0))
                best = min(best, (seconds, solver, layout, tol), key=lambda entry: entry[0])
        _, solver, layout, tol = best
        report("  a peer", f"{solver}, tol {tol:.0e}, {layout}")
        return partial(timed, self.fitted, solver, layouts[layout], tol)


def _race(title, claims):
    report(title, f"{claims.X.shape[0]:,} × {claims.X.shape[1]}")
    layouts = {"dense": claims.X.toarray()} if claims.X.shape[1] < 50 else {}
    peers = {
        "glum": claims.fastest(["glum"], {"a frame": claims.table[claims.terms], **layouts}),
        "scikit-learn": claims.fastest(["newton-cholesky"], layouts | {"CSR": claims.X}),
    }
    kinds = ["none"] if claims.l2 else ["none", "model"]
    runs = in_turns(*(partial(claims.solve, kind) for kind in kinds), *peers.values())
    for kind, results in zip(kinds, runs, strict=False):
        report(f"  errors {kind}", spread([result.rounds for result in results], "rounds"))
        for name, theirs in zip(peers, runs[len(kinds) :], strict=True):
            compare(f"    ÷ {name}", [result.solve_seconds for result in results], theirs)


def poisson():
    """solve_seconds ÷ the fits of glum and scikit-learn, on ten copies of beMTPL97"""
    _race("Nine columns", _Claims(_TERMS, 0.0))
    # Some postcodes have no claim, so without a penalty there is no optimum.
    _race("With the postcode, l2 = 1e-5", _Claims([*_TERMS, "postcode"], 1e-5))
