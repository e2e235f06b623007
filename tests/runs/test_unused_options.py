"""An option that does nothing where it is given gets a warning."""

import numpy as np
import pytest
from studies import study

import anylag


class Distance:
    dimension, smoothness, strong_convexity = 2, 1.0, 1.0

    def value(self, x):
        return float((x - 1) @ (x - 1) / 2)

    def gradient(self, x):
        return x - 1


def solve(**options):
    table = study("squared")[["age", "w", "y"]]
    table -= table.mean()
    return anylag.solve(table, transport="sim", **{"loss": "squared"} | options)


@pytest.mark.parametrize(
    ("idle", "beside"),
    [
        ({"huber_delta": 2.0}, {}),
        ({"stall_seconds": 1.0}, {}),
        ({"delay_tail": 1.5}, {"jitter": 0.01}),
        ({"force_step": True}, {"method": "relay"}),
        ({"max_delay": 5.0}, {}),
        ({"update_shares": [1, 1, 1, 2]}, {"method": "relay"}),
        ({"refresh": False}, {"method": "dgd", "max_seconds": 0.05}),
        ({"categorical": "w"}, {"formula": "y ~ age"}),
        ({"ignore": "w"}, {"formula": "y ~ age"}),
    ],
    ids=str,
)
def test_an_option_without_effect_is_named_and_changes_nothing(idle, beside):
    (name,) = idle
    with pytest.warns(anylag.FitWarning, match=f"--{name.replace('_', '-')} does nothing here"):
        result = solve(**idle, **beside)
    assert np.array_equal(result.coef, solve(**beside).coef)


def test_the_same_options_get_no_warning_where_they_work():
    assert not solve(loss="huber", huber_delta=2.0, stall_chance=0.1, stall_seconds=0.01).notes
    assert solve(formula="y ~ .", ignore="w").features == ["age"]


@pytest.mark.parametrize(
    "idle", [{"loss": "squared"}, {"scale": "standard"}, {"partition": "by-label"}], ids=str
)
def test_options_for_rows_do_nothing_with_costs_of_ones_own(idle):
    with pytest.warns(anylag.FitWarning, match=f"{next(iter(idle))}.? does nothing here"):
        anylag.solve([Distance()] * 2, transport="sim", **idle)


@pytest.mark.parametrize(
    ("write", "idle"), [("to_parquet", {"separator": ";"}), ("to_csv", {"sheet": "first"})]
)
def test_an_option_for_another_file_format_is_named(write, idle, tmp_path):
    getattr(study("squared")[["age", "y"]], write)(path := tmp_path / "table", index=False)
    with pytest.warns(anylag.DataWarning, match=f"--{next(iter(idle))} does nothing for a file"):
        anylag.solve(path, loss="squared", transport="sim", **idle)
