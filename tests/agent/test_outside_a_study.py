"""An ordinary agent's policy, its warning about identifiers, and who may read its result."""

import json
import stat

import pandas as pd
import pytest
from consortium import assert_is_pooled_logit, ward
from processes import read_result

import anylag
from anylag.shards import FileFormat, Selection, read_table, select
from anylag.shards.disclosure.identifiers import with_identifier_warnings

pytestmark = pytest.mark.forked_programs


def start(cluster, options, rows=90, policy=None):
    frames = {site: ward(site, rows) for site in "ab"}
    for site, frame in frames.items():
        frame.to_csv(cluster.folder / f"{site}.csv", index=False)
    (cluster.folder / "b.toml").write_text(policy or "")
    own = () if policy is None else ("--policy", cluster.folder / "b.toml")
    coordinator = cluster.coordinator("--agents", 2, *options)
    return frames, coordinator, cluster.agent("a"), cluster.agent("b", *own)


def test_an_agent_with_a_policy_fits_beside_one_without_and_keeps_an_audit_log(cluster):
    frames, *programs = start(cluster, ("--formula", "died ~ age + sex"), policy="min_rows = 20")
    assert [program.exit_code() for program in programs] == [0] * 3
    assert_is_pooled_logit(anylag.load(cluster.out), "died ~ age + sex", frames.values())
    entries = list(map(json.loads, (cluster.folder / "b/audit.jsonl").read_text().splitlines()))
    assert {"summary", "sums"} <= {entry.get("kind") for entry in entries}
    assert not any("minimum" in entry.get("values", ()) for entry in entries)
    assert "Asked for died ~ age + sex" in programs[2].output
    assert not (cluster.folder / "a/audit.jsonl").exists()


def test_a_refusal_ends_the_run_and_names_the_agent_and_the_rule(cluster):
    _, coordinator, _, b = start(cluster, (), policy='deny_columns = ["name"]')
    assert (coordinator.exit_code(), b.exit_code()) == (2, 2)
    assert "b refused, by its rule deny_columns. The fit would use column 1," in coordinator.output
    assert "Person B" not in coordinator.output


def test_without_a_policy_both_ends_are_warned_of_names_and_results_are_private(cluster):
    cluster.folder.chmod(0o755)
    _, *programs = start(cluster, ("--ignore", "record"), rows=4)
    assert [program.exit_code() for program in programs] == [0] * 3
    warning = "b.csv: column 'name' looks like an identifier. Its 4 values will leave"
    assert warning in programs[0].output and warning in programs[2].output
    assert warning in " ".join(read_result(cluster.out)["notes"])
    for folder in (cluster.out, cluster.folder / "a"):
        assert "Person B000" in (folder / "result.json").read_text()
        assert stat.S_IMODE((folder / "result.json").stat().st_mode) == 0o600


def test_a_result_without_words_stays_as_readable_as_its_folder(tmp_path):
    frame = ward("a")[["age", "sex", "died"]]
    for formula, mode in (("died ~ age", 0o644), ("died ~ sex", 0o600), ("sex ~ age", 0o600)):
        (out := tmp_path / formula).mkdir()
        out.chmod(0o755)
        result = anylag.solve(frame, formula=formula, transport="sim", out=out)
        result.summary().save(out / "table.csv")
        for name in ("result.json", "table.csv"):
            assert stat.S_IMODE((out / name).stat().st_mode) == mode


def test_a_result_whose_notes_quote_a_cell_is_private(tmp_path):
    frame = ward("a")[["age", "died"]].assign(code=pd.Categorical(["flu"] * 45 + ["kuru"] * 45))
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    (out := tmp_path / "run").mkdir()
    out.chmod(0o755)
    with pytest.warns(anylag.DataWarning, match="flu|kuru"):
        anylag.solve(tmp_path / "a.dta", formula="died ~ I(code)", transport="sim", out=out)
    assert stat.S_IMODE((out / "result.json").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("name", "cells", "is_warned"),
    [
        ("who", ["Ann", "Bob"], True),
        ("who", [f"p{at}" for at in range(5000)], True),
        ("patient_id", [f"p{at}" for at in range(12)] * 10, True),
        ("note", ["none"] * 500 + [f"text {at}" for at in range(10)], True),
        ("city", ["Oslo", "Rome"] * 4, False),
        ("ward", [f"w{at}" for at in range(30)] * 5, False),
        ("drug_name", ["aspirin", "placebo"] * 20, False),
    ],
)
def test_identifiers_are_told_from_categories_at_any_count_of_rows(
    tmp_path, name, cells, is_warned
):
    frame = pd.DataFrame({name: cells, "y": [at % 2 for at in range(len(cells))]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    shard = select(read_table(tmp_path / "a.csv", FileFormat(header=True)), Selection())
    warnings = with_identifier_warnings(shard).warnings
    assert sum("identifier" in note for note in warnings) == is_warned
