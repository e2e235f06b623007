"""What a site under a policy tells of its warnings, labels, orders and units."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from consortium import leaves

from anylag.agent.contents import count_values
from anylag.agent.guard import GuardedRows
from anylag.common.errors import InputError
from anylag.protocol.messages import Describe
from anylag.shards import (
    Selection,
    merge_summaries,
    parse_formula,
    read_table,
    table_from_arrays,
)
from anylag.shards.disclosure.policy import Policy, Refused

FRAME = pd.DataFrame({"x": np.sin(np.arange(60)), "y": np.arange(60) % 2})
each_mode = pytest.mark.parametrize("secure", [False, True])


def guarded(table, formula, secure, **options):
    """The site, and the summary that leaves it."""
    selection = Selection(formula=parse_formula(formula), **options)
    rows = GuardedRows(table, Policy())
    rows.screen(Describe(selection, False, "newton", 0.0, secure=secure, sites=3, serial=1))
    return rows, (rows.outline(selection) if secure else rows.describe(selection, False)).summary


def words_in(summary):
    return " ".join(own for own in leaves(summary) if isinstance(own, str))


@each_mode
def test_a_warning_leaves_as_its_kind_and_its_column(tmp_path, secure):
    frame = FRAME.assign(arm=np.resize(["Kuru", "kuru", "flu"], 60), hiv="n")
    (path := tmp_path / "ward7.csv").write_text("Secret title\n" + frame.to_csv(index=False))
    rows, summary = guarded(pickle.loads(pickle.dumps(read_table(path))), "y ~ arm", secure)
    title, twins = summary.survey.notes
    assert "skipped as a title" in title and twins.startswith("Column 'arm' has values that are")
    assert not any(word in title + twins for word in ("uru", "ward7", "line", "hiv", "Secret"))
    assert "'Kuru' and 'kuru'" in rows.notes[1]


@each_mode
def test_opposite_labels_are_refused_without_a_rare_or_unused_one_leaving(tmp_path, secure):
    frame = FRAME.assign(dose=np.r_[77, np.arange(59) % 4], hiv=FRAME.y)
    summaries = {}
    for site, events in {"a": ["alive", "dead"], "b": ["dead", "alive"]}.items():
        labels = {"y": dict(enumerate(events)), "dose": {77: "kuru"}, "hiv": {0: "negative"}}
        pyreadstat.write_dta(frame, tmp_path / site, variable_value_labels=labels)
        table = read_table(tmp_path / site)
        summaries[site] = guarded(table, "x ~ dose", secure, event="y", classify=False)[1]
        assert not any(w in words_in(summaries[site]) for w in ("kuru", "77", "hiv", "negative"))
    assert count_values(summaries["a"])["value labels"] == 2
    with pytest.raises(InputError, match="code 0 for 'alive' at a, but for 'dead' at b"):
        merge_summaries(summaries)


def test_an_outline_orders_and_spells_only_its_common_levels():
    order = ["unheld", "mild", "rare", "07", "0099", "bad"]
    cells = pd.Categorical(["rare", "0099", *np.resize(["bad", "07", "mild"], 58)], order)
    _, summary = guarded(table_from_arrays(FRAME.assign(k=cells)), "y ~ k", secure=True)
    assert not any(word in words_in(summary) for word in ("unheld", "rare", "99"))
    assert merge_summaries({"a": summary}).space.categories == {"k": ("mild", "7", "bad")}


def test_a_rare_code_is_not_taken_for_its_common_twin():
    frame = FRAME.assign(k=["042", *np.resize(["42", "7"], 59)])
    rows, summary = guarded(table_from_arrays(frame), "y ~ C(k)", secure=True)
    with pytest.raises(Refused, match="'k' has a category that too few rows hold"):
        rows.count_columns(merge_summaries({"a": summary}).space)


@pytest.mark.parametrize(
    ("count", "secure", "told"), [(13, False, 1), (12, False, 0), (60, True, 0)]
)
def test_an_exposures_quartiles_keep_to_the_rule_on_quartiles(count, secure, told):
    table = table_from_arrays(FRAME.assign(days=100 + FRAME.x)[:count])
    _, summary = guarded(table, "y ~ x", secure, exposure="days", classify=False)
    assert len(summary.survey.sizes) == told
