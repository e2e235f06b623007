"""Whether a column holds categories, truth values or numbers."""

from anylag.shards.cells import TRUTH_VALUES
from anylag.shards.columns import Column, TextColumn, as_text
from anylag.shards.features.extraction import holds_numbers
from anylag.shards.table import Table


def is_categorical(table: Table, number: int) -> bool:
    """Whether a column holds text, or codes that all have a value label."""
    column, labels = table.column(number), table.value_labels.get(number, {})
    if not holds_numbers(column):
        return True
    return len(labels) > 1 and labels.keys() >= as_text(column).held().keys()


def is_true_or_false(column: Column) -> bool:
    words = column.words if isinstance(column, TextColumn) else ()
    return 0 < len(words) <= 2 and TRUTH_VALUES.keys() >= set(words)
