"""Random formulas give the columns of R's model.matrix."""

import re

import numpy as np
import pandas as pd
import pytest
from pooling import dense
from r import ask_r, save_for_r

from anylag import InputError
from anylag.runs.defining import define_problem
from anylag.runs.problem import DataSummary
from anylag.runs.settings import make_settings
from anylag.shards import encode, select, summarise, table_from_arrays

FACTORS = [*"xzw", *"gh", "old", "treated"] * 3 + ["log(w)", "I(x^2)", "factor(k)", "I(old)"]
SIGNS = [" + "] * 6 + [" - ", ":", ":", "*", "*", "/", "/", " %in% "]


def mixed_table(rows=260):
    rng = np.random.default_rng(0)
    numbers = {"y": rng.normal(size=rows), "x": rng.normal(size=rows), "z": rng.normal(size=rows)}
    table = pd.DataFrame(numbers).assign(w=rng.uniform(1, 5, rows), k=rng.choice([2, 10], rows))
    table = table.assign(g=rng.choice([*"abc"], rows), h=rng.choice([*"uv"], rows))
    return table.assign(old=rng.random(rows) < 0.5, treated=rng.random(rows) < 0.4)


def random_terms(rng, depth=3):
    """With brackets only here and there, so that R's precedence decides."""
    kind = rng.random()
    if not depth or kind < 0.15:
        return rng.choice([rng.choice(FACTORS), "0", "1", "."], p=[0.92, 0.035, 0.035, 0.01])
    if kind < 0.19:
        return f"{rng.choice(['-', '+'])}{random_terms(rng, depth - 1)}"
    if kind < 0.25:
        return f"({random_terms(rng, depth - 1)})^{rng.choice([2, 3])}"
    terms = f"{random_terms(rng, depth - 1)}{rng.choice(SIGNS)}{random_terms(rng, depth - 1)}"
    return f"({terms})" if rng.random() < 0.4 else terms


def model_matrix(table, formula):
    """With the intercept first, and as two sites encode it."""
    settings = make_settings({"formula": formula, "loss": "squared", "errors": "none"})
    parts = table[:100], table[100:]
    shards = [select(table_from_arrays(part, None), settings.selection) for part in parts]
    held = {str(at): DataSummary(summarise(shard, False)) for at, shard in enumerate(shards)}
    problem = define_problem(settings, held)[0]
    matrix = np.vstack([dense(encode(shard, problem.space).matrix) for shard in shards])
    return np.column_stack([np.ones((len(table), int(problem.intercept))), matrix])


def check_against_r(formulas, folder):
    """Returns how many were refused."""
    table, refused = mixed_table(), 0
    probes = np.random.default_rng(1).normal(size=(len(table), 2))
    save_for_r(table, folder / "table.csv")
    np.savetxt(folder / "probes.txt", probes)
    # Two matrices span the same columns only if they leave the same residuals of random vectors.
    preamble = """
    d <- read.csv("table.csv"); probes <- as.matrix(read.table("probes.txt"))
    span <- function(f) {
      A <- model.matrix(f, d)
      list(width = ncol(A), rest = colSums((if (ncol(A)) qr.resid(qr(A), probes) else probes)^2))
    }"""
    answers = ask_r(folder, [f"span({formula})" for formula in formulas], preamble)
    for formula, theirs in zip(formulas, answers, strict=True):
        try:
            ours = model_matrix(table, formula)
        except InputError as error:
            assert is_true_reason(str(error), formula, theirs), (formula, str(error))
            refused += 1
            continue
        has_twin = "factor(k)" in formula and "." in formula  # R keeps k too, which is aliased
        assert ours.shape[1] == theirs["width"] or has_twin, formula
        ours /= np.maximum(np.linalg.norm(ours, axis=0), 1e-300)
        rest = probes - ours @ np.linalg.lstsq(ours, probes, rcond=1e-10)[0]
        assert (rest**2).sum(axis=0) == pytest.approx(theirs["rest"], rel=1e-6, abs=1e-6), formula
    return refused


def is_true_reason(reason, formula, theirs):
    if "would have 0 coefficients" in reason:
        return theirs["width"] == 0
    if "both in C() and bare" in reason:
        return "factor(k)" in formula and "." in formula
    may_be_empty = re.search(r"(?<![\^\d])[01]|-", formula)
    return "has no terms, so R would drop" in reason and may_be_empty


def test_the_spellings_that_other_parsers_read_otherwise_follow_r(tmp_path):
    formulas = [
        *("old/treated", "old/x", "0 + old", "0 + x:old", "old:treated", "0 + I(old) + treated"),
        *("x %in% z", "(x + z) %in% (g + h)", "g + x %in% g", "x*z %in% w", "x:z %in% g:h"),
        *("x + (z - 1)", "x + (0 + z)", "0 + x + (1)", "(0 + x)*g", "(1 + x):z", "x - (z - 1)"),
        *("x - -z", "x + z + -z", "x - -1", "x - 0", "-1 + x + 1", "-x + z", "(x + g)/z/h"),
        *("x + (z - .)", "(. - g):g - k"),
    ]
    assert check_against_r([f"y ~ {terms}" for terms in formulas], tmp_path) == 0


@pytest.mark.slow
def test_r_does_drop_the_terms_that_a_refusal_says_it_would(tmp_path):
    formulas = [f"y ~ {terms}" for terms in ("x:1", "0:x", "1*x", "1/x", "1 %in% x", "-z:x")]
    calls = [f"length(labels(terms({formula})))" for formula in formulas]
    assert ask_r(tmp_path, calls) == [0] * len(formulas)
    for formula in formulas:
        with pytest.raises(InputError, match="R would drop"):
            model_matrix(mixed_table(), formula)


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 2000), marks=pytest.mark.slow)], ids=str
)
def test_random_formulas_span_the_columns_of_r_or_are_refused_with_a_true_reason(seeds, tmp_path):
    formulas = [f"y ~ {random_terms(np.random.default_rng(seed))}" for seed in seeds]
    refused = check_against_r(formulas, tmp_path)
    print(f"{refused} of {len(formulas)} were refused")
    assert refused < 0.25 * len(formulas)
