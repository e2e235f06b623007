"""Seeded tables whose rows lie in groups, and lme4's fits of their pooled rows."""

import warnings

import numpy as np
import pandas as pd
from r import ask_r, save_for_r

import anylag

FAMILIES = {"logistic": "binomial", "binomial": "binomial", "poisson": "poisson"}
# lme4's default stops its search for the modes early, which moves its deviance by up to 1e-3.
LME4 = """
suppressMessages(library(lme4))
fit <- function(file, formula, family = NULL, reml = TRUE, points = 1, weights = NULL) {
  d <- read.csv(file, stringsAsFactors = TRUE)
  d$w <- if (is.null(weights)) rep(1, nrow(d)) else d[[weights]]
  formula <- as.formula(formula)
  close <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
  m <- suppressMessages(if (is.null(family))
    lmer(formula, d, REML = reml, weights = w, control = do.call(lmerControl, close))
  else glmer(formula, d, family, nAGQ = points, weights = w,
             control = do.call(glmerControl, c(close, tolPwrss = 1e-13))))
  v <- as.data.frame(VarCorr(m))
  v <- v[v$grp != "Residual", ]
  list(deviance = -2 * as.numeric(logLik(m)), aic = AIC(m), estimates = I(unname(fixef(m))),
       errors = I(unname(sqrt(diag(as.matrix(vcov(m)))))), sigma = sigma(m),
       singular = isSingular(m),
       deviations = I(v$sdcor[is.na(v$var2)]), correlations = I(v$sdcor[!is.na(v$var2)]))
}
"""


def visits(loss, seed=0, people=60, sites=3, spread=0.8, slope=0.0, wards=0.0, most=8):
    """Each person has 1 to `most` rows, and lies in one ward of one site."""
    rng = np.random.default_rng([seed, len(loss)])
    ward_of = np.sort(rng.integers(4 * sites, size=people))
    person = np.repeat(np.arange(people), rng.integers(1, most + 1, people))
    rows, ward = len(person), ward_of[person]
    time, arm = rng.uniform(0, 3, rows), rng.choice(["a", "b"], people)[person]
    effects = rng.normal(size=(people, 2)) @ [[spread, slope / 2], [0, slope]]
    margins = -0.3 + 0.3 * time + 0.5 * (arm == "b") + wards * rng.normal(size=4 * sites)[ward]
    margins += effects[person, 0] + effects[person, 1] * time
    trials = rng.integers(1, 12, rows)
    labels = {
        "squared": lambda: margins + rng.normal(size=rows),
        "logistic": lambda: 1 * (rng.logistic(margins) > 0),
        "binomial": lambda: rng.binomial(trials, 1 / (1 + np.exp(-margins))),
        "poisson": lambda: rng.poisson(np.exp(margins)),
    }
    columns = {"y": labels[loss](), "time": time, "arm": arm, "trials": trials}
    columns |= {"x": rng.normal(size=rows), "shift": rng.normal(0, 0.3, rows)}
    names = {"id": [f"P{at:04}" for at in person], "ward": ward % 4, "centre": ward // 4}
    return pd.DataFrame(columns | names).sample(frac=1, random_state=seed)


def by_centre(table):
    return [part for _, part in table.groupby("centre")]


def fit(table, formula, loss=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", anylag.FitWarning)
        result = anylag.solve(
            by_centre(table), formula=formula, loss=loss, transport="sim", **options
        )
    assert result.status == "converged", result.message
    return result


def lme4_fits(folder, cases):
    """Each case is a table, R's formula, the loss, and anylag's options."""
    calls = []
    for at, (table, formula, loss, options) in enumerate(cases):
        save_for_r(table, folder / f"{at}.csv")
        family = f'"{FAMILIES[loss]}"' if loss in FAMILIES else "NULL"
        weights = f'"{options["weights"]}"' if "weights" in options else "NULL"
        more = (
            f"{str(options.get('reml', True)).upper()}, {options.get('quadrature', 1)}, {weights}"
        )
        calls.append(f'fit("{at}.csv", "{formula}", {family}, {more})')
    return ask_r(folder, calls, LME4)
