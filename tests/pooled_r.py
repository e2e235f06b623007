"""Random tables with ties, gaps and skew, as a study's sites and as one file for R."""

import numpy as np
import pandas as pd
from r import save_for_r

import anylag

UNPROTECTED = {"min_count": 1}


def random_table(seed, rows=None):
    rng = np.random.default_rng(seed)
    rows = rows or int(rng.choice([60, 150, 400, 1500]))
    age = rng.normal(60, 12, rows).round()
    days = rng.exponential(200 * np.exp((60 - age) / 30))
    frame = pd.DataFrame(
        {
            "arm": rng.choice(["active", "placebo"], rows),
            "stage": rng.choice(["I", "II", "III"], rows, p=[0.45, 0.3, 0.25]),
            "smoker": rng.binomial(1, 0.4, rows),
            "age": age,
            "crp": rng.lognormal(0, 3, rows),
            "change": rng.standard_cauchy(rows).round(1),
            "score": np.log(rng.integers(1, 6, rows) * 1.7),
            "stamp": 1.7e9 + rng.normal(0, 1e3, rows),
            "days": [days, np.ceil(days), (days / 30).round(1)][seed % 3],
            "status": 1 + rng.binomial(1, 0.7, rows),
            "died": (rng.logistic(size=rows) < (age - 60) / 12).astype(int),
            "visits": rng.poisson(np.exp(age / 60)),
        }
    )
    for column in ("crp", "change", "stage"):
        frame.loc[rng.random(rows) < 0.1, column] = np.nan
    return frame


def study_of(frame, policy=None, sites=4, **options):
    """Unequal sites, of which the first has two rows."""
    cuts = [0, 2, *(len(frame) * np.linspace(0, 1, sites)[1:] ** 1.5).astype(int)]
    parts = {f"site{at}": frame[cuts[at] : cuts[at + 1]] for at in range(sites)}
    return anylag.Study.local(parts, policy=policy, **options)


def pooled(frame, folder, name):
    """An expression that gives it in R."""
    save_for_r(frame, folder / f"{name}.csv")
    return f'read.csv("{name}.csv", na.strings = "")'


def assert_within(found, expected, bound=0.0):
    if expected is None:
        assert found is None
    else:
        assert abs(found - expected) <= bound + 1e-9 * abs(expected) + 1e-300, (
            found,
            expected,
            bound,
        )
