"""Dates as days since 1970-01-01, as R counts them."""

import re
from datetime import UTC, datetime

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.shards.columns import TextColumn
from anylag.shards.table import Table

_DAY = 86_400


def read_dates(table: Table, number: int, date_format: str) -> Vector:
    """Without a format only ISO 8601 is read, since 01/02/2024 is two different days."""
    column = table.column(number)
    if not isinstance(column, TextColumn):
        if len(held := np.flatnonzero(~np.isnan(column))):
            raise InputError(
                f"{table.place(int(held[0]), number)}: this is a number, not a date. Leave date() "
                "out, or save the dates as 2024-01-31.",
                shareable=f"Column {quote(table.layout.name(number))} holds numbers, not dates.",
            )
        return column
    days = np.array([*(days_of(word, date_format) for word in column.words), np.nan])[column.codes]
    if (unread := np.isnan(days) & (column.codes >= 0)).any():
        row = int(unread.argmax())
        fault = f"is not a date of the form {date_format or '2024-01-31'}"
        remedy = 'Correct the cell, or give the form, as in date(seen, "%d/%m/%Y").'
        raise table.bad_cell(row, number, fault, remedy, quote(column.words[column.codes[row]]))
    return days


def days_of(word: str, date_format: str) -> float:
    try:
        moment = (
            datetime.strptime(word, date_format) if date_format else datetime.fromisoformat(word)
        )
    except (ValueError, re.error):
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / _DAY
