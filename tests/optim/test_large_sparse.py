import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from oracles import classification_objective, strength
from sklearn.linear_model import LogisticRegression

import anylag

pytestmark = pytest.mark.slow


def test_a_hundred_thousand_rows_by_a_million_columns_stay_sparse():
    rng = np.random.default_rng(0)
    rows, width, per_row = 100_000, 1_000_000, 10
    columns = (width * rng.random(rows * per_row) ** 4).astype(np.int32)
    starts = np.arange(rows + 1, dtype=np.int32) * per_row
    X = scipy.sparse.csr_array((rng.normal(size=len(columns)), columns, starts), (rows, width))
    X.sum_duplicates()
    y = X @ rng.normal(size=width) > 0
    tracemalloc.start()
    result = anylag.solve(X, y, agents=2, transport="sim")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    model = LogisticRegression(**strength(1e3 / rows), solver="newton-cg", tol=1e-9).fit(X, y)
    optimum = classification_objective(X, y, model.coef_, model.intercept_, 1e-3)
    assert result.status == "converged" and result.metric == "diagonal"
    assert result.objective == pytest.approx(optimum, abs=1e-8)
    assert peak < 100 * 8 * width  # both agents and the coordinator; dense rows would take 800 GB
