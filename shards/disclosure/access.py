"""Which of a table's columns a policy lets a request use."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.text import quote, tidy
from anylag.shards.column_layout import ColumnLayout, unnamed
from anylag.shards.disclosure.policy import Policy
from anylag.shards.features.cohorts.deriving import Derivation, columns_read, derive
from anylag.shards.features.roles import assign_roles
from anylag.shards.features.spelling import folded
from anylag.shards.options import Selection
from anylag.shards.table import Table


def barred_columns(table: Table, policy: Policy) -> dict[int, str]:
    """By number, the rule that bars each."""
    _check_header(table, policy)
    layout, barred = table.layout, {}
    if policy.allow_columns is not None:
        allowed = {n for column in policy.allow_columns for n in _numbers(layout, column)}
        everything = range(layout.first, layout.last + 1)
        barred = {number: "allow_columns" for number in everything if number not in allowed}
    for column in policy.deny_columns:
        if not (numbers := _numbers(layout, column)):
            # It may be misspelt, or have a new name in the file.
            raise InputError(
                f"{table.name} has no column {quote(column)}, which the policy's deny_columns "
                "names. Correct it, or take it out.",
                shareable="Its deny_columns names a column that its file lacks.",
            )
        barred |= dict.fromkeys(numbers, "deny_columns")
    return barred


def policy_in_words(table: Table, policy: Policy) -> str:
    """For the site's own user. One policy may serve several files, so this is no error."""
    absent = [quote(own) for own in policy.allow_columns or () if not _numbers(table.layout, own)]
    lacking = f" The file has no {list_names(absent)}." * bool(absent)
    return f"The policy is: {policy.in_words()}.{lacking}"


def check_access(
    table: Table, selection: Selection, policy: Policy
) -> tuple[list[str], Derivation]:
    """With the names of the columns that the request uses. No cell of any other is read."""
    barred, cohort = barred_columns(table, policy), selection.cohort.at_site(selection.site)
    with _naming_no_barred(table, barred):
        read = columns_read(table, cohort)
    _refuse_barred(read, barred, table, selection, policy)
    derivation = derive(table, cohort)
    barred = {number: rule for number, rule in barred.items() if number not in derivation.derived}
    with _naming_no_barred(table, barred):
        roles = assign_roles(derivation.table, selection)
    used = {*roles.layout.feature_numbers().tolist(), roles.layout.label_number, *read}
    used.update(*roles.annotations.values())
    numbers = sorted(number for number in used if number is not None)
    _refuse_barred(numbers, barred, table, selection, policy)
    return [derivation.table.layout.name(number) for number in numbers], derivation


@contextlib.contextmanager
def _naming_no_barred(table: Table, barred: Iterable[int]) -> Iterator[None]:
    """For errors that speak of the request and of columns, and of no cell."""
    try:
        yield
    except InputError as error:
        words = error.shareable or re.sub(
            rf"(?<!\w){re.escape(table.name)}(?!\w)", "Its file", str(error)
        )
        for number in barred:
            words = words.replace(table.describe(number), unnamed(number))
        error.shareable = words
        raise


def _refuse_barred(
    numbers: list[int], barred: dict[int, str], table: Table, selection: Selection, policy: Policy
) -> None:
    for rule in ("deny_columns", "allow_columns"):
        if refused := [number for number in numbers if barred.get(number) == rule]:
            names = list_names([_as_asked(table.layout, number, selection) for number in refused])
            is_fit = selection.analysis == "fit"
            reason = f"The {'fit' if is_fit else 'analysis'} would use {names}, which the site "
            remedy = "Choose others with --formula or --ignore." if is_fit else "Choose others."
            raise policy.refusal(rule, f"{reason}does not offer. {remedy}")


def with_names_of(layout: ColumnLayout, used: Iterable[str]) -> ColumnLayout:
    """The other columns go by their numbers."""
    kept = set(used)
    names = (name if name in kept else unnamed(n) for n, name in enumerate(layout.names, 1))
    return replace(layout, names=tuple(names))


def _check_header(table: Table, policy: Policy) -> None:
    """The names leave, so they must not be someone's row. A policy that has one confirms them."""
    named = {folded(tidy(own)) for own in (*(policy.allow_columns or ()), *policy.deny_columns)}
    if table.names_may_be_data and named.isdisjoint(map(folded, table.layout.names)):
        doubt = "could be the column names or a row of data"
        raise InputError(
            f"{table.name}: its first row {doubt}, and names leave this site. "
            "Say which with --header or --no-header.",
            shareable=f"The first row of its file {doubt}.",
        )


def _numbers(layout: ColumnLayout, column: str) -> set[int]:
    """All columns of that name, in any letter case; or else the one with that number."""
    wanted = folded(tidy(column))
    named = {n for n, name in enumerate(layout.names, 1) if folded(name) == wanted}
    if named or not (wanted.isdecimal() and len(wanted) < 10):
        return named
    inside = layout.open_ended or layout.first <= int(wanted) <= layout.last
    return {int(wanted)} if inside else set()


def _as_asked(layout: ColumnLayout, number: int, selection: Selection) -> str:
    """Only a name that the analyst has written is repeated."""
    name = layout.name(number)
    return quote(name) if repr(folded(name)) in folded(repr(selection)) else unnamed(number)
