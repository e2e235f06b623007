"""Seeded tables for each loss, spread over sites, and statsmodels' fits of their pooled rows."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose

import anylag

TERMS = "age + group + dose"
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}


def study(loss, seed=0, rows=None, sites=4):
    rng = np.random.default_rng([seed, len(loss)])
    rows = rows or int(rng.integers(150, 500))
    site = np.sort(rng.choice(sites, rows, p=rng.dirichlet(np.full(sites, 8.0))))
    table = pd.DataFrame(
        {
            "age": rng.normal(50 + 3 * site, 10),
            "group": rng.choice(["a", "b", "c"], rows),
            "dose": rng.lognormal(size=rows) * 10.0 ** rng.integers(-3, 4),
            "w": rng.uniform(0.2, 3, rows),
            "shift": rng.normal(0, 0.3, rows),
            "site": site,
        }
    )
    standard = (
        design(table).iloc[:, 1:].apply(lambda column: (column - column.mean()) / column.std())
    )
    margins = standard.clip(-3, 3) @ rng.normal(0, 0.3, 4) + table["shift"]
    means = np.exp(margins)
    labels = {
        "squared": lambda: margins + rng.normal(size=rows),
        "huber": lambda: margins + rng.standard_t(2, rows),
        "logistic": lambda: 1 * (rng.logistic(margins) > 0),
        "softmax": lambda: (np.outer(margins, [0, 1, -1]) + rng.gumbel(size=(rows, 3))).argmax(1),
        "poisson": lambda: rng.poisson(2 * means),
        "gamma": lambda: rng.gamma(2, 100 * means),
        "tweedie": lambda: rng.gamma(rng.poisson(means), 50),
        "cox": lambda: np.ceil(rng.exponential(10 / means)),
    }
    return table.assign(y=labels[loss](), died=1 * (rng.random(rows) < 0.7))


def design(table):
    indicators = {f"group={name}": 1.0 * (table.group == name) for name in "bc"}
    return pd.DataFrame({"Intercept": 1.0, "age": table.age, **indicators, "dose": table.dose})


def fit(table, loss, formula=f"y ~ {TERMS}", **options):
    if loss == "cox":
        options.setdefault("event", "died")
    parts = [part for _, part in table.groupby("site")]
    result = anylag.solve(parts, loss=loss, formula=formula, transport="sim", **options)
    assert result.status == "converged", result.message
    return result


def pooled_glm(table, loss, errors="model", X=None, **keywords):
    kinds = {
        "model": {},
        "robust": {"cov_type": "HC0"},
        "site": {"cov_type": "cluster", "cov_kwds": {"groups": table.site}},
    }
    model = sm.GLM(table.y, design(table) if X is None else X, FAMILIES[loss], **keywords)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cov_type not fully supported")
        return model.fit(tol=1e-12, tol_criterion="params", maxiter=200, **kinds[errors])


def column(result, name):
    return np.array([getattr(term, name) for term in result.inference.terms], float)


def assert_agrees(result, estimates, errors):
    """To a millionth of the estimate, or of its error where that is larger."""
    assert_allclose(column(result, "std_error"), errors, rtol=1e-6)
    sizes = np.maximum(np.abs(estimates), errors)
    assert_allclose(column(result, "estimate") / sizes, estimates / sizes, rtol=0, atol=1e-6)
