"""LIBSVM (svmlight) text: a label, then index:value pairs, on each line."""

import re
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError
from anylag.common.text import TextFile, quote
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.formats.arrow_arrays import numbers_of
from anylag.shards.narrowing import Array, GrowingArray, csr, narrowed
from anylag.shards.table import Table

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ROW_START = re.compile(rf"\s*({_NUMBER}|\w+|\d+(,\d+)+)\s+(qid|-?\d+):({_NUMBER}|nan)(\s|$)")
_COMMENT = re.compile(rb"#[^\n]*")
_QUERY = re.compile(rb"[ \t]qid:\d+")
_ONE_TOKEN_A_LINE = bytes.maketrans(b" \t:", b"\n\n\n")
_WORTH_IMPORTING_ARROW = 1 << 18


def is_libsvm(sample: str) -> bool:
    lines = [line.partition("#")[0] for line in sample.split("\n", 100)[:100]]
    after_label = [token for line in lines for token in line.split()[1:]]
    pairs = sum(token.count(":") == 1 for token in after_label)
    return any(map(_ROW_START.match, lines)) and 2 * pairs > len(after_label)


@dataclass(frozen=True, eq=False)
class _Rows:
    labels: Vector
    lines: Array
    lengths: Array
    indices: Array
    values: Vector


def read_libsvm(file: TextFile) -> Table:
    labels, values = GrowingArray(), GrowingArray()
    lines, lengths, indices = GrowingArray(np.int64), GrowingArray(np.int64), GrowingArray(np.int32)
    lengths.append(np.zeros(1, np.int64))
    for line, text in file.blocks():
        block = _without_extras(text)
        rows = _parse(block) or _explain(block, line, file)
        labels.append(narrowed(rows.labels))
        lines.append(rows.lines + line)
        lengths.append(rows.lengths)
        indices.append(rows.indices.astype(np.int32))
        values.append(narrowed(rows.values))
    columns = indices.finish()
    layout = ColumnLayout(int(columns.max(initial=0)), int(columns.min(initial=1)), open_ended=True)
    columns -= layout.first
    return Table(
        file.name,
        layout,
        csr(values.finish(), columns, np.cumsum(lengths.finish()), layout.count),
        labels=labels.finish(),
        lines=lines.finish(),
    )


def _without_extras(block: bytes) -> bytes:
    if b"#" in block:
        block = _COMMENT.sub(b"", block)
    if not block.isascii():
        block = block.replace("\xa0".encode(), b" ").replace("−".encode(), b"-")
    return _QUERY.sub(b"", block) if b"q" in block else block


def _parse(block: bytes) -> _Rows | None:
    """All rows of a block at once, or None if any of them is faulty."""
    text = np.frombuffer(b"\n" + block, np.uint8)
    colon, newline = text == ord(":"), text == ord("\n")
    gap = colon | newline | (text == ord(" ")) | (text == ord("\t"))
    edges = np.flatnonzero(gap[1:] != gap[:-1])
    before, after = edges[::2], edges[1::2] + 1
    is_value, is_index = colon[before], colon[after]

    # The first token after each newline opens a row; blank lines all point at the same token.
    openers = np.searchsorted(before, np.flatnonzero(newline))
    lines = np.flatnonzero(np.diff(openers))
    openers = openers[lines]
    roles = is_value.astype(np.int8) + is_index
    roles[openers] += 1
    pairs = np.count_nonzero(colon)
    if (roles != 1).any() or not pairs == is_value.sum() == is_index.sum():
        return None

    tokens = _numbers(block) if len(before) else np.empty(0)
    if tokens is None or len(tokens) != len(before):
        return None
    indices = tokens[is_index]
    lengths = np.diff(openers, append=len(tokens)) // 2
    if not ((indices >= 0) & (indices <= MAX_COEFFICIENTS) & (indices == indices.round())).all():
        return None
    if (np.diff(np.repeat(lines * (MAX_COEFFICIENTS + 1), lengths) + indices) <= 0).any():
        return None
    return _Rows(tokens[openers], lines, lengths, indices, tokens[is_value])


def _numbers(block: bytes) -> Vector | None:
    if b"_" in block or b"," in block:
        return None
    tokens = block.translate(_ONE_TOKEN_A_LINE)
    try:
        if len(block) < _WORTH_IMPORTING_ARROW:
            return np.array(tokens.split(), np.float64)

        import pyarrow as pa
        from pyarrow import csv

        table = csv.read_csv(
            pa.BufferReader(tokens),
            csv.ReadOptions(use_threads=False, block_size=len(tokens) + 1, column_names=["token"]),
            csv.ParseOptions(quote_char=False),
            csv.ConvertOptions(column_types={"token": pa.float64()}, null_values=[]),
        )
        return numbers_of(table.combine_chunks().to_batches()[0]).ravel()
    except ValueError:
        return None


def _explain(block: bytes, first_line: int, file: TextFile) -> NoReturn:
    for line, text in enumerate(block.decode().split("\n"), first_line):
        if fault := _fault(re.findall(r"[^ \t]+", text)):
            raise InputError(f"{file.name}, line {line}: {fault}")
    raise InputError(
        f"{file.name}, from line {first_line}: this is not LIBSVM text. "
        "Write each row as: label index:value index:value ..."
    )


def _fault(tokens: list[str]) -> str | None:
    if not tokens:
        return None
    label, *pairs = tokens
    if ":" in label:
        return f"the row starts with {quote(label)}. Put its label first."
    if re.fullmatch(rf"{_NUMBER}(,{_NUMBER})+", label):
        return f"{quote(label)} is a list of labels. Multilabel data is not supported: keep one."
    if not _is_number(label):
        return f"the label {quote(label)} is not a number. Number the classes, or use a CSV file."
    previous = -1.0
    for pair in pairs:
        index, _, value = pair.partition(":")
        if not (re.fullmatch(r"\+?[0-9]+", index) and _is_number(value)):
            return f"{quote(pair)} is not a pair such as 3:0.5. Correct it."
        if float(index) > MAX_COEFFICIENTS:
            return (
                f"the index {quote(index)} is beyond the limit of {MAX_COEFFICIENTS:,} features. "
                "Renumber the features, or hash them into a smaller range."
            )
        if float(index) <= previous:
            return (
                f"the index {index} comes after {previous:.0f}. "
                "Sort each row's pairs by index, and give each index once."
            )
        previous = float(index)
    return None


def _is_number(token: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|[-+]?(nan|inf|infinity)", token, re.I | re.ASCII))
