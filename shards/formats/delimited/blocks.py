"""CSV and its relatives, read block by block.

Blocks in which every line is a clean row go to a fast parser: ours for integers, else Arrow's. Any
other block, and any small file, goes through Python's csv module, which is slower but forgiving,
and can name the line of a fault.
"""

from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anylag.common.input_files import BLOCK_BYTES
from anylag.common.notes import Note
from anylag.common.text import TextFile
from anylag.shards.cells import MISSING_MARKERS, NumberStyle
from anylag.shards.codes import with_whole_numbers_united
from anylag.shards.columns import TextColumn, factorise
from anylag.shards.formats.arrow_arrays import numbers_of, words_of
from anylag.shards.formats.building import Batch, TableBuilder, TextCollector, Words
from anylag.shards.formats.delimited.dialect import Dialect, detect_dialect
from anylag.shards.formats.delimited.integers import parse_integers
from anylag.shards.formats.delimited.lines import Record, records
from anylag.shards.formats.delimited.quotes import check_quotes
from anylag.shards.formats.delimited.repeats import refuse_repeated_header
from anylag.shards.narrowing import Array, GrowingArray, narrowed
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_WORTH_IMPORTING_ARROW = 1 << 17
_PARSERS = 2


@dataclass(frozen=True, eq=False)
class _Parsed:
    batch: Batch
    lines: Array
    new_text: frozenset[int] = frozenset()
    """The columns that were taken for numeric, but have words in this block."""
    notes: tuple[Note, ...] = ()


def read_delimited(
    file: TextFile,
    given: FileFormat,
    style: NumberStyle | None = None,
    as_text: Collection[int] = (),
) -> Table:
    """The caller may know how the numbers are spelled, and which columns hold text."""
    dialect = detect_dialect(file.sample, given, file.name, style)
    dialect = replace(dialect, text=dialect.text | {n for n in as_text if n <= dialect.width})
    while True:
        builder, lines = TableBuilder(dialect.width, dialect.text), GrowingArray(np.int64)
        text, notes = dialect.text, tuple[Note, ...]()
        for at, parsed in enumerate(_parse_blocks(file, dialect)):
            builder.add(parsed.batch)
            lines.append(parsed.lines)
            text |= parsed.new_text
            notes = notes or parsed.notes
            if parsed.new_text and not at:  # starting again costs next to nothing yet
                break
        if text == dialect.text:
            table = builder.finish(file.name, dialect.names)
            apart = {
                number: with_whole_numbers_united(own) if isinstance(own, TextColumn) else own
                for number, own in table.apart.items()
            }
            table = replace(table, apart=apart, lines=lines.finish(), notes=dialect.notes + notes)
            refuse_repeated_header(table)
            return replace(table, names_may_be_data=dialect.names_may_be_data)
        dialect = replace(dialect, text=text)  # a whole pass finds them all


def read_words(
    file: TextFile, given: FileFormat, numbers: Collection[int], lines: Array
) -> dict[int, TextColumn]:
    """Only some columns, as text, of the rows that start on these `lines`."""
    dialect = detect_dialect(file.sample, given, file.name, None)
    dialect = replace(dialect, text=frozenset(range(1, dialect.width + 1)))
    collectors = {number: TextCollector() for number in numbers if number <= dialect.width}
    for line, block in _whole_rows(file, dialect):
        clean = _for_fast_parsers(block, dialect) if len(block) >= _WORTH_IMPORTING_ARROW else None
        if batch := clean and _read_with_arrow(clean, dialect, list(collectors)):
            texts = [words_of(array, dialect.style, typed=False) for array in batch.columns]
            own = np.arange(line, line + len(batch))
        else:
            rows = list(records(block.decode(), dialect.separator, line, file.name))
            rows = [row for row in rows if row.fits(dialect.width)]
            texts = [_words_in(rows, number, dialect.style) for number in collectors]
            own = np.array([row.line for row in rows], np.int64)
        is_row = lines.take(np.searchsorted(lines, own), mode="clip") == own  # not a blank one
        for collector, words in zip(collectors.values(), texts, strict=True):
            collector.add(words._replace(codes=words.codes[is_row]))
    return {n: with_whole_numbers_united(own.finish()) for n, own in collectors.items()}


def _parse_blocks(file: TextFile, dialect: Dialect) -> Iterator[_Parsed]:
    """Threads parse a few blocks ahead, while this one decompresses. All end with the file."""
    with ThreadPoolExecutor(_PARSERS) as pool:
        pending: deque[Future[_Parsed]] = deque()
        for line, block in _whole_rows(file, dialect):
            pending.append(pool.submit(_parse, block, line, dialect, file.name))
            if len(pending) > _PARSERS or line <= dialect.first_line:  # which may end the pass
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _whole_rows(file: TextFile, dialect: Dialect) -> Iterator[tuple[int, bytes]]:
    """Blocks of data rows that do not end inside a quoted cell."""
    held, held_line = b"", 0
    # Each column of each block has a fixed cost, so wide tables get larger blocks.
    for line, block in file.blocks(min(max(BLOCK_BYTES, 1024 * dialect.width), 8 * BLOCK_BYTES)):
        if line < dialect.first_line:
            *skipped, block = block.split(b"\n", dialect.first_line - line)
            line += len(skipped)
        if held:
            line, block = held_line, held + block
        end = _end_of_rows(block)
        held = block[end:]
        yield line, block[:end]
        if held:
            held_line = line + block.count(b"\n", 0, end)
    if held:
        yield held_line, held


def _end_of_rows(block: bytes) -> int:
    """The last line end outside quotes, if it is near. A lone inch mark upsets the count."""
    if b'"' not in block:
        return len(block)
    end, quotes = len(block), block.count(b'"')
    while quotes % 2 and end > len(block) // 2:
        start = block.rfind(b"\n", 0, end - 1) + 1
        end, quotes = start, quotes - block.count(b'"', start, end)
    return len(block) if quotes % 2 else end


def _parse(block: bytes, line: int, dialect: Dialect, source: str) -> _Parsed:
    if len(block) >= _WORTH_IMPORTING_ARROW and (clean := _for_fast_parsers(block, dialect)):
        if batch := _parse_clean(clean, dialect):
            return _Parsed(batch, np.arange(line, line + len(batch.numbers)))
        if new_text := _new_text(clean, dialect):  # the file is read again, so no row is needed
            return replace(_parse_carefully(b"", line, dialect, source), new_text=new_text)
    return _parse_carefully(block, line, dialect, source)


def _for_fast_parsers(block: bytes, dialect: Dialect) -> bytes | None:
    """None if they might read its quotes otherwise than the careful parser would."""
    if dialect.separator == " ":
        if b'"' in block:
            return None
        block = b"\n".join(b" ".join(line.split()) for line in block.split(b"\n"))
    if b'"' in block and (b' "' in block or block.count(b'"') % 2):
        return None
    return block


def _parse_clean(block: bytes, dialect: Dialect) -> Batch | None:
    """None unless each line is one row, which Arrow reads just as the careful parser would."""
    if not dialect.text:
        integers = parse_integers(block, dialect.separator, dialect.width)
        if integers is not None:
            return Batch(integers, {})
    batch = _read_with_arrow(block, dialect)
    if batch is None:
        return None
    numeric = [n - 1 for n in range(1, dialect.width + 1) if n not in dialect.text]
    numbers = narrowed(numbers_of(batch.select(numeric)))
    texts = {n: words_of(batch.column(n - 1), dialect.style, typed=False) for n in dialect.text}
    blank = np.isnan(numbers[:, :1]).all(axis=1)
    if blank.any():
        blank &= np.isnan(numbers).all(axis=1)
        for codes, words, *_ in texts.values():
            blank &= np.array([word is None for word in words])[codes]
    return None if blank.any() else Batch(numbers, texts)


def _new_text(block: bytes, dialect: Dialect) -> frozenset[int]:
    every = frozenset(range(1, dialect.width + 1))
    batch = _read_with_arrow(block, replace(dialect, text=every))
    cells = ((n, batch[n - 1].dictionary.to_pylist()) for n in every - dialect.text if batch)
    return frozenset(n for n, distinct in cells if None in map(dialect.style.read, distinct))


def _read_with_arrow(block: bytes, dialect: Dialect, only: Collection[int] = ()) -> Any:
    import pyarrow as pa
    from pyarrow import csv

    number, string = pa.float64(), pa.dictionary(pa.int32(), pa.string())
    types = [string if n in dialect.text else number for n in range(1, dialect.width + 1)]
    types += [pa.null()] * dialect.spare
    names = [str(position) for position in range(len(types))]
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
            csv.ParseOptions(delimiter=dialect.separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)),
                null_values=[
                    pad + marker for marker in (*MISSING_MARKERS, ".") for pad in ("", " ")
                ],
                include_columns=[names[number - 1] for number in only],
                decimal_point=dialect.style.decimal,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if b'"' in block and table.num_rows != block.count(b"\n"):
        return None
    return table.combine_chunks().to_batches()[0]


def _parse_carefully(block: bytes, line: int, dialect: Dialect, source: str) -> _Parsed:
    rows, notes = [], tuple[Note, ...]()
    for row in records(block.decode(), dialect.separator, line, source):
        if row.spanned:
            layout = dialect.separator, dialect.width, dialect.text
            found = check_quotes(row, *layout, dialect.style, source)
            notes = notes or found
        if row.fits(dialect.width):
            rows.append(row)
        elif not row.is_comment:
            raise row.misfit(dialect.width, source)
    numbers = np.empty((dialect.width - len(dialect.text), len(rows)))
    unfilled = iter(numbers)
    texts = {}
    new_text = set()
    for number in range(1, dialect.width + 1):
        if number in dialect.text:
            texts[number] = _words_in(rows, number, dialect.style)
        else:
            codes, distinct = factorise(row.cells[number - 1] for row in rows)
            values = [dialect.style.read(cell) for cell in distinct]
            next(unfilled)[:] = np.array(values, np.float64)[codes]
            if None in values:
                new_text.add(number)
    lines = np.array([row.line for row in rows], np.int64)
    return _Parsed(Batch(numbers.T, texts), lines, frozenset(new_text), notes)


def _words_in(rows: list[Record], number: int, style: NumberStyle) -> Words:
    codes, distinct = factorise(row.cells[number - 1] for row in rows)
    return Words(codes, [style.word(cell) for cell in distinct])
