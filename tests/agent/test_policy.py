"""What a study's site lets leave, with all that it sends recorded."""

import json
import re
import stat
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from consortium import Consortium, assert_is_pooled_logit, leaves, ward

import anylag
from anylag.protocol.codec import encode_in_parts
from anylag.protocol.messages import Describe, Failure, Parcel
from anylag.protocol.newton_messages import Answer

FORMULA = "died ~ age + sex"
PLAIN = {"ignore": ["name", "record", "diagnosis", "dose"]}
ORDINARY = [
    {"formula": FORMULA},
    {"formula": "died ~ scale(age)*sex + log(bmi) + record", "errors": "robust"},
    {"formula": "died ~ ns(age, knots=c(50, 60), Boundary.knots=c(20, 90))", "weights": "bmi"},
    {"formula": "bmi ~ age + I(age^2)", "loss": "squared"},
    {"formula": "visits ~ bmi", "loss": "poisson", "exposure": "days"},
    {"formula": "days ~ age", "loss": "cox", "event": "died", "strata": ["sex"]},
    PLAIN | {"scale": "standard", "missing": "fill", "l1": 0.01},
    PLAIN | {"cv": 3, "l2": [0.1, 0.01]},
]
PRYING = [
    ({}, "min_count"),
    ({"label": "name", "ignore": ["record", "diagnosis", "dose"]}, "min_count"),
    ({"formula": "died ~ name"}, "min_count"),
    ({"formula": "died ~ C(record)"}, "min_count"),
    ({"formula": "died ~ C(age)"}, "min_count"),
    ({"formula": "record ~ age", "loss": "softmax"}, "min_count"),
    ({"formula": "died ~ diagnosis"}, "min_count"),
    ({"formula": "diagnosis ~ age"}, "min_count"),
    ({"formula": "died ~ dose"}, "min_count"),
    ({"formula": "dose ~ age", "loss": "squared"}, "min_count"),
    ({"formula": FORMULA, "weights": "dose"}, "min_rows|usable rows"),
    ({"formula": "died ~ I(1/(age - 50.0000001))"}, "min_count"),
    ({"formula": "died ~ ns(age, knots=c(50))"}, "extremes"),
    ({"formula": FORMULA, "scale": "maxabs"}, "extremes"),
    ({"formula": "days ~ age", "loss": "cox", "event": "died", "baseline": "shared"}, "shared"),
    # The site's own message about each of these quotes a cell.
    ({"formula": "name ~ age", "loss": "squared"}, "is not a number"),
    ({"formula": "died ~ log(name)"}, "is not a number"),
    ({"formula": FORMULA, "weights": "name"}, "is not a number"),
    ({"formula": "age ~ bmi", "loss": "logistic"}, "are continuous"),
    ({"formula": "age ~ bmi", "loss": "cox", "event": "record"}, "another value"),
    ({"formula": "died ~ log(age - 50)"}, "no finite value"),
]


def wards():
    """At b, one person has a diagnosis and a drug that nobody else has. d has two patients."""
    frames = {site: ward(site).assign(dose=0.0) for site in "abc"}
    frames["b"].loc[7, ["diagnosis", "dose", "age"]] = "kuru", 12.34567, 50.0
    frames["d"] = ward("d", 2).assign(dose=0.0)
    return {site: frame[[*frame.columns.drop("died"), "died"]] for site, frame in frames.items()}


def cells_in(found, frame):
    """Any name, rare word, identifier or measurement of the frame, also in single precision."""
    words = {*frame.name, "kuru"}
    numbers = np.setdiff1d(frame[["record", "age", "bmi", "days", "dose"]], [0.0, 50.0])
    words |= {repr(own).removesuffix(".0") for own in numbers.tolist() if len(repr(own)) > 6}
    text = "\n".join({own for own in found if isinstance(own, str)})
    values = np.abs([own for own in found if isinstance(own, int | float)], dtype=float)
    exact = np.isin(numbers, values) | np.isin(numbers.astype(np.float32), values)
    return [word for word in words if word in text] + numbers[exact].tolist()


def files_of(folder):
    for path in folder.rglob("*"):
        if path.suffix in (".json", ".jsonl"):
            text = path.read_text()
            yield from leaves(
                list(map(json.loads, text.splitlines() if path.suffix == ".jsonl" else [text]))
            )
        elif path.is_file():
            yield path.read_text(errors="replace")


@pytest.fixture
def consortium(tmp_path):
    with Consortium(tmp_path, {site: ward(site) for site in "abc"}) as consortium:
        yield consortium


@pytest.mark.slow
@pytest.mark.parametrize("secure", [False, True])
def test_no_name_identifier_rare_value_or_extreme_leaves_or_reaches_anothers_files(
    tmp_path, secure
):
    with Consortium(tmp_path, frames := wards()) as consortium:
        study, told = consortium.study, []
        common = {"sites": None if secure else ["a", "b", "c"], "secure_sums": secure}
        leaderless = () if secure else ("relay", "admm")
        told += leaves(study.describe())
        for options in ORDINARY + [PLAIN | {"method": m} for m in leaderless]:
            assert study.fit(**options, **common).status == "converged"
        for options, reason in PRYING:
            with pytest.raises(anylag.InputError, match=reason) as refusal:
                study.fit(**options, **common)
            told.append(str(refusal.value))
        with pytest.raises(anylag.InputError, match="d refused, by its rule min_rows = 10"):
            study.fit(formula=FORMULA)
    assert "'Person " in str(consortium.said)
    for site, frame in frames.items():
        sent = consortium.sent[site]
        others = [tmp_path / other for other in ("study", *frames) if other != site]
        stored = [leaf for folder in others for leaf in files_of(folder)]
        assert cells_in([*leaves(sent), *told, *stored], frame) == []
        assert b"Person" not in b"".join(part for own in sent for part in encode_in_parts(own))
        answers = [own.content for own in sent if isinstance(own, Parcel)]
        assert not (secure and any(own.sums for own in answers if isinstance(own, Answer)))


def test_the_search_for_cells_finds_those_that_a_site_without_rules_sends(tmp_path):
    frames, loose = wards(), "min_count = 1\nmin_rows = 0\nmax_parameters_per_row = inf"
    with Consortium(tmp_path, frames, dict.fromkeys(frames, loose)) as consortium:
        consortium.study.fit(formula="died ~ diagnosis + dose + bmi", l2=0.1, errors="none")
        consortium.give("d", frames["d"][:1])
        consortium.study.fit(formula="died ~ bmi")
    assert "kuru" in cells_in(list(leaves(consortium.sent["b"])), frames["b"])
    assert "kuru" in cells_in(list(files_of(tmp_path / "a")), frames["b"])
    assert frames["d"].bmi[0] in cells_in(list(leaves(consortium.sent["d"])), frames["d"])


def test_each_rule_refuses_by_name_and_leaves_the_site_ready(consortium):
    cases = {
        'deny_columns = ["Age"]': "deny_columns. The fit would use 'age'",
        "deny_columns = [3]": "deny_columns. The fit would use 'age'",
        'allow_columns = ["died", "sex"]': "allow_columns. The fit would use 'age'",
        "min_rows = 91": "min_rows = 91",
        "min_count = 46": "min_count = 46",
        "max_parameters_per_row = 0.033": "max_parameters_per_row = 0.033",
        "min_sites = 4": "min_sites = 4",
        "require_secure_sums = true": "require_secure_sums. Pass --secure-sums",
    }
    for text, words in cases.items():
        consortium.rule("b", text)
        with pytest.raises(anylag.InputError, match=f"^b refused, by its rule {words}"):
            consortium.study.fit(formula=FORMULA)
    consortium.rule("b", 'min_rows = 90\nmax_parameters_per_row = 0.034\ndeny_columns = ["bmi"]')
    assert_is_pooled_logit(
        consortium.study.fit(formula=FORMULA), FORMULA, consortium.frames.values()
    )
    for site in "ac":  # they were in mid-job as b refused
        last = {entry["fit"]: entry["event"] for entry in consortium.audit(site)}
        assert set(last.values()) == {"ended"}
    refused = [entry for entry in consortium.audit("b") if entry["event"] == "refused"]
    assert [(entry["fit"], entry["rule"].split()[0]) for entry in refused] == [
        (number, text.split()[0]) for number, text in enumerate(cases, 1)
    ]


def test_a_denied_column_cannot_be_used_in_any_role_nor_seen(consortium):
    consortium.rule("b", 'deny_columns = ["visits"]')
    cox = {"formula": "days ~ age", "loss": "cox", "event": "died"}
    for options in [
        {"ignore": ["name"]},
        {"formula": "visits ~ age", "loss": "poisson"},
        {"formula": "died ~ age:log(visits + 1)"},
        {"formula": "died ~ ."},
        *({"formula": FORMULA, role: "visits"} for role in ("weights", "offset")),
        {"formula": FORMULA, "fold": "8", "cv": 3},
        cox | {"strata": ["visits"]},
        cox | {"event": "visits"},
    ]:
        consortium.rule("a", loose := "min_sites = 1")
        consortium.rule("b", f'deny_columns = ["visits"]\n{loose}')
        with pytest.raises(anylag.InputError, match="b refused, by its rule deny_columns"):
            consortium.study.fit(sites=["b"], **options)
    told = [own.reason for own in consortium.sent["b"] if isinstance(own, Failure)]
    assert "column 8" in told[0] and "visits" not in told[0]
    assert "visits" not in {own.column for own in consortium.study.describe(["b"])}


def test_with_secure_sums_the_rules_on_sizes_count_all_sites_if_the_policy_allows(consortium):
    study, formula = consortium.study, "died ~ age + diagnosis"
    for site, rows in {"a": 3, "b": 1}.items():
        frame = ward(site, 90 if site == "a" else 4)
        frame.loc[: rows - 1, ["diagnosis", "died"]] = "kuru", int(site == "a")
        consortium.give(site, frame)
    result = study.fit(formula=formula, secure_sums=True)
    assert_is_pooled_logit(result, formula, consortium.frames.values())
    for text in ("pool_size_rules = false", "min_rows = 185", "min_count = 5"):
        consortium.rule("b", text)
        with pytest.raises(anylag.InputError, match="b refused, by its rule min_"):
            study.fit(formula=formula, secure_sums=True)


def test_a_total_over_one_pair_of_rows_does_not_leave(consortium):
    for site, strata in {"a": range(90), "b": [*range(90), 0], "c": range(90)}.items():
        consortium.give(site, ward(site, len(strata)).assign(name=strata))
    options = {"formula": "days ~ age", "loss": "cox", "event": "died", "strata": ["name"]}
    with pytest.raises(anylag.InputError, match=r"b refused.* a stratum"):
        consortium.study.fit(secure_sums=True, **options)


@pytest.mark.parametrize(
    ("kind", "forged", "policy"),
    [
        (Describe, {"sites": 9}, "min_sites = 4"),
        (Describe, {"secure": True}, "require_secure_sums = true"),
    ],
)
def test_a_coordinator_that_misstates_the_fit_gets_no_sums(consortium, kind, forged, policy):
    consortium.rule("b", policy)
    build = kind.__init__

    def forge(request, *arguments, **keywords):
        build(request, *arguments, **keywords)
        vars(request).update(forged)

    with (
        mock.patch.object(kind, "__init__", forge),
        pytest.raises((anylag.InputError, anylag.RunError), match=r"b refused|without a mask"),
    ):
        consortium.study.fit(formula=FORMULA)
    assert not any(isinstance(own, Parcel) for own in consortium.sent["b"])


def test_the_description_has_pandas_figures_for_what_may_leave(tmp_path):
    frames = wards()
    frames["a"].loc[:4, "bmi"] = np.nan
    with Consortium(tmp_path, frames, {"c": "require_secure_sums = true"}) as consortium:
        catalogue = consortium.study.describe()
    table = pd.DataFrame(catalogue).set_index(["site", "column"])
    expected = [90, 5, frames["a"].bmi.mean(), frames["a"].bmi.std()]
    assert list(table.loc[("a", "bmi"), ["rows", "missing", "mean", "deviation"]]) == pytest.approx(
        expected
    )
    assert table.categories["b", "diagnosis"] == ("asthma", "copd", "flu")
    assert (
        table.withheld["b"][["name", "diagnosis", "dose"]].all() and not table.withheld["b", "sex"]
    )
    assert table.withheld[["c", "d"]].all() and table["mean"][["c", "d"]].isna().all()
    assert re.search(r"diagnosis +b +category +90 +0 +asthma, copd, flu \(others", repr(catalogue))


def test_the_audit_log_tells_what_was_asked_and_what_left_to_whom(consortium):
    rounds = consortium.study.fit(formula=FORMULA).rounds
    entries = consortium.audit("b")
    assert {(entry["format"], entry["study"], entry["fit"]) for entry in entries} == {
        (1, "study", 1)
    }
    assert (
        abs(pd.Timestamp(entries[0]["time"]).timestamp() - pd.Timestamp.now("UTC").timestamp()) < 90
    )
    assert FORMULA in entries[0]["request"] and FORMULA in "".join(consortium.said["b"])
    sent = [entry for entry in entries if entry["event"] == "sent"]
    assert {tuple(entry["columns"]) for entry in sent} == {("age", "sex", "died")}
    assert sent[0]["to"] == "coordinator" and sent[0]["values"]["categories"] == 2
    sums = next(entry for entry in sent if entry["kind"] == "sums")
    assert (sums["to"], sums["values"]["gradient"], sums["values"]["curvature"]) == ("a", 3, 6)
    answers = [own.content for own in consortium.sent["b"] if isinstance(own, Parcel)]
    assert (count := sum(bool(own.sums) for own in answers)) >= rounds
    assert {"to": "a", "kind": "sums", "messages": count} in entries[-1]["sent"]
    assert entries[-1]["status"] == "converged"
    assert stat.S_IMODE((consortium.folder / "b/audit.jsonl").stat().st_mode) == 0o600


def test_the_audit_log_has_every_option_of_a_request(consortium):
    options = {"l1": 0.01, "l2": 0.5, "lower": -2.0, "upper": [3.0, 4.0], "missing": "drop"}
    options |= {"positive": ["copd"], "class_weight": "balanced", "errors": "none", "sync": True}
    consortium.study.fit(formula="diagnosis ~ age + sex", tol=1e-5, **options)
    asked = [entry for entry in consortium.audit("b") if entry["event"] == "asked"]
    logged = {name: value for entry in asked for name, value in entry["options"].items()}
    expected = {
        name: options[name] for name in ("l1", "l2", "upper", "missing", "positive", "sync")
    }
    expected |= {"lower": [-2.0], "weighs_classes": True, "tol": 1e-5}
    assert {name: logged[name] for name in expected} == expected
    said = " ".join(consortium.said["b"])
    for words in ("--missing drop", "--positive copd", "--l1 0.01", "--upper 3.0, 4.0"):
        assert words in said


def test_the_keys_of_the_masks_are_logged_before_anything_masked_leaves(consortium):
    consortium.study.fit(formula=FORMULA, secure_sums=True)
    for site in "abc":
        entries = consortium.audit(site)
        masked = next(at for at, e in enumerate(entries) if "masked" in e.get("values", ()))
        (keys,) = [entry["mask_keys"] for entry in entries[:masked] if "mask_keys" in entry]
        assert len(keys) == 3
        assert {tuple(e["mask_keys"]) for e in entries if "mask_keys" in e} == {tuple(keys)}


def test_nothing_leaves_that_cannot_be_logged(consortium):
    (log := consortium.folder / "b/audit.jsonl").mkdir(parents=True)
    with pytest.raises(anylag.RunError, match="b failed: it cannot write its audit log"):
        consortium.study.fit(formula=FORMULA)
    assert {type(own).__name__ for own in consortium.sent["b"]} <= {"Hello", "Heartbeat", "Failure"}
    log.rmdir()
    assert consortium.study.fit(formula=FORMULA).status == "converged"


def test_a_file_that_has_become_unreadable_fails_the_fit_and_its_old_content_is_not_used(
    consortium,
):
    consortium.study.fit(formula=FORMULA)
    consortium.rule("b", "min_cuont = 5")
    with pytest.raises(anylag.InputError, match="b failed: It cannot read its policy"):
        consortium.study.fit(formula=FORMULA)
    assert "Did you mean min_count?" in consortium.said["b"][-1]
    consortium.rule("b", "")
    (consortium.folder / "b.csv").unlink()
    with pytest.raises(anylag.InputError, match="b failed: It cannot read its data file"):
        consortium.study.fit(formula=FORMULA)
    consortium.give("b", ward("b", 50))
    assert_is_pooled_logit(
        consortium.study.fit(formula=FORMULA), FORMULA, consortium.frames.values()
    )


def test_an_emptied_policy_does_not_become_the_default_one(consortium):
    consortium.rule("b", 'deny_columns = ["bmi"]')
    consortium.study.fit(formula=FORMULA)
    consortium.rule("b", "")
    with pytest.raises(anylag.InputError, match="b failed: It cannot read its policy"):
        consortium.study.fit(formula="died ~ bmi")


@pytest.mark.parametrize("age", [">89", "unknown"])
def test_a_first_row_that_may_be_a_patient_does_not_leave_as_names(consortium, age):
    frame = ward("b")[["name", "diagnosis", "sex", "age"]].astype(str)
    frame.loc[0, ["diagnosis", "age"]] = "kuru", age
    frame.to_csv(consortium.folder / "b.csv", index=False, header=False)
    with pytest.warns(anylag.DataWarning, match="b described no columns: The first row"):
        consortium.study.describe()
    with pytest.raises(anylag.InputError, match="b failed: The first row"):
        consortium.study.fit(formula=FORMULA)
    assert cells_in(list(leaves(consortium.sent["b"])), wards()["b"]) == []
    assert "--header or --no-header" in consortium.said["b"][-1]


def test_a_mistake_in_the_request_does_not_bring_the_name_of_a_column_that_is_not_offered(
    consortium,
):
    consortium.rule("b", 'allow_columns = ["age", "died"]\nmin_sites = 1')
    for options in (
        {"label": "6", "ignore": ["6"]},
        {"label": "6", "weights": "6"},
        {"label": "6"},
    ):
        with pytest.raises(anylag.InputError, match="column 6"):
            consortium.study.fit(sites=["b"], **options)
    assert not any("diagnosis" in str(own) for own in leaves(consortium.sent["b"]))


@pytest.mark.slow
@pytest.mark.parametrize("codes", [(False, True), (1, 2)])
@pytest.mark.parametrize("secure", [False, True])
def test_a_cell_of_two_coded_columns_is_counted(consortium, codes, secure):
    def give(site, rare):
        smoker = np.arange(90) % 2
        pregnant = np.where(smoker, np.arange(90) >= 2 * rare, np.arange(90) % 4 == 0)
        coded = {"smoker": np.take(codes, smoker), "pregnant": np.take(codes, pregnant * 1)}
        consortium.give(site, ward(site).assign(**coded))

    options = {"formula": "bmi ~ smoker*pregnant", "loss": "squared", "secure_sums": secure}
    for site in "abc":
        give(site, 2 * (site == "b"))
    with pytest.raises(anylag.InputError, match=r"b refused.* smoker:pregnant has a cell"):
        consortium.study.fit(**options)
    give("b", 3)
    assert consortium.study.fit(**options).status == "converged"


@pytest.mark.parametrize(("usual", "rare"), [(5, 12.34567), (2, 1), (0, 5)])
def test_a_site_of_one_row_does_not_add_a_rare_value_to_a_total(consortium, usual, rare):
    for site in "ab":
        consortium.give(site, ward(site).assign(dose=usual))
    consortium.give("c", ward("c", 1).assign(dose=rare))
    for formula in ("dose ~ 1", "bmi ~ dose"):
        with pytest.raises(anylag.InputError, match="refused, by its rule min_count"):
            consortium.study.fit(formula=formula, loss="squared", secure_sums=True)


def test_a_rare_value_in_sparse_rows_is_refused(consortium):
    lines = [f"{at % 2} 1:{at} 2:{12.5 if at == 7 else 5} 4:{at % 5 // 4}" for at in range(90)]
    (consortium.folder / "b.csv").write_text("\n".join(lines))
    consortium.rule("b", "min_sites = 1")
    with pytest.raises(anylag.InputError, match="Column '2' has a value that too few rows hold"):
        consortium.study.fit(sites=["b"])
    assert consortium.study.fit(sites=["b"], ignore=["2"]).status == "converged"


def test_a_small_sites_own_spelling_of_a_common_category_is_matched(consortium):
    consortium.give("c", (small := ward("c", 5)).assign(sex=list("FFFMM")))
    with pytest.warns(anylag.DataWarning, match="spelled"):
        result = consortium.study.fit(formula=FORMULA, secure_sums=True)
    assert_is_pooled_logit(result, FORMULA, [ward("a"), ward("b"), small.assign(sex=list("fffmm"))])
