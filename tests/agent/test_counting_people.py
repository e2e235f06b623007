"""Where a column groups the rows, a policy counts the groups, and their names stay at the site."""

from unittest import mock

import numpy as np
import pytest
from consortium import leaves
from grouped import by_centre, visits

import anylag
from anylag import InputError
from anylag.agent.gate import Gate

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning", "ignore::anylag.FitWarning")
TABLE = visits("squared", people=90).assign(number=lambda rows: rows.id.str[1:].astype(int))
PERSON = TABLE.id == TABLE.id.value_counts().index[0]
NUMBER = TABLE.number[PERSON].iloc[0]


def study_of(table):
    return anylag.Study.local(dict(zip("abcd", by_centre(table), strict=False)))


def sent_during(call):
    sent, send = [], Gate.send

    def sending(gate, recipient, message):
        sent.extend(leaves(message))
        send(gate, recipient, message)

    with mock.patch.object(Gate, "send", sending):
        call()
    return [word for word in sent if isinstance(word, str)]


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("rare", {}),
        ("dose", {}),
        ("arm*treated", {}),
        (f"x + I(x + 0^abs(number - {NUMBER}))", {}),
        ("time", {"where": f"number != {NUMBER}"}),
        ("time", {"weights": "heavy"}),
    ],
    ids=str,
)
def test_what_one_persons_many_rows_hold_is_rare(terms, options, secure):
    arm, centre = TABLE[PERSON].iloc[0][["arm", "centre"]]
    treated = PERSON | ((TABLE.arm != arm) & (TABLE.number % 2 == 0))
    common = np.where(TABLE.x > 0, "flu", "gout")
    table = TABLE.assign(rare=np.where(PERSON, "kuru", common), dose=PERSON * TABLE.time)
    table = table.assign(treated=treated, heavy=1 + 1e4 * PERSON + TABLE.time)
    study, given = study_of(table), {"loss": "squared", "secure_sums": secure, **options}
    assert PERSON.sum() == 8

    def refused(grouping):
        with pytest.raises(InputError, match=f"{'abc'[centre]} refused, by its rule min_count"):
            study.fit(formula=f"y ~ {terms} + {grouping}", **given)

    assert "kuru" not in sent_during(lambda: [refused("(1 | id)"), refused("cluster(id)")])
    assert study.fit(formula=f"y ~ {terms}", **given).status == "converged"


@pytest.mark.parametrize("secure", [False, True])
def test_an_identifier_can_be_a_group_and_no_name_leaves(secure):
    options = {"formula": "y ~ time + arm + (1 | id)", "loss": "squared", "secure_sums": secure}
    words = sent_during(lambda: study_of(TABLE).fit(**options))
    assert "arm" in words and not any("P00" in word for word in words)


def test_a_centre_of_one_person_takes_part_only_with_secure_sums():
    study = study_of(TABLE.assign(centre=np.where(PERSON, 3, TABLE.centre)))
    options = {"formula": "y ~ time + (1 | id)", "loss": "squared"}
    with pytest.raises(InputError, match=r"d refused.*--secure-sums.*count as one"):
        study.fit(**options)
    assert study.fit(secure_sums=True, **options).inference.random[0].groups == 90


def test_as_many_groups_as_min_count_are_enough():
    wards = TABLE.assign(ward=np.arange(len(TABLE)) % 3)
    result = study_of(wards).fit(formula="y ~ time + (1 | ward)", loss="squared")
    assert result.inference.random[0].groups == 9
