"""From a table to a shard: choosing the label and the features."""

from collections import Counter
from dataclasses import replace

import numpy as np

from anylag.common.errors import InputError
from anylag.common.memory import blaming_memory_on
from anylag.common.names import counted
from anylag.common.notes import Doubt, Note
from anylag.common.text import quote
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import Column, TextColumn, missing_rows
from anylag.shards.features.advice import (
    column_advice,
    no_rows_note,
    row_names_note,
    word_advice,
)
from anylag.shards.features.annotations import read_annotations, read_measures, sampled_rows
from anylag.shards.features.cohorts.deriving import derive, spelling_advice
from anylag.shards.features.extraction import take_features
from anylag.shards.features.gaps import Attrition, find_gaps, needed_numbers
from anylag.shards.features.groups import with_groups
from anylag.shards.features.kinds import is_categorical, is_true_or_false
from anylag.shards.features.labels import (
    check_classes,
    check_domain,
    read_classes,
    read_targets,
)
from anylag.shards.features.proportions import holds_proportions, read_trials
from anylag.shards.features.roles import assign_roles
from anylag.shards.features.shard import Shard, checksum_of
from anylag.shards.features.value_labels import label_advice, labelled_codes, take_codebooks
from anylag.shards.features.variables import (
    check_both_uses,
    check_transforms,
    computed_with,
    transformed,
    with_dates,
)
from anylag.shards.narrowing import Array, is_sparse
from anylag.shards.options import Selection
from anylag.shards.table import Table


def select(
    table: Table, selection: Selection, *, consume: bool = False, identify: bool = False
) -> Shard:
    """With `consume`, the shard may take over the table's memory: never use the table again.

    It has a `rows_checksum` with a formula, or if it is to `identify` its rows.
    """
    identify |= selection.formula is not None
    checksum = _checksum(table) if selection.folds or identify else 0
    whole, cohort = table.rows, selection.cohort.at_site(selection.site)
    with blaming_memory_on(table.name):
        derivation = derive(table, cohort)
        advice = tuple(spelling_advice(derivation, cohort))
        table, left = derivation.cohort, tuple(int(rows.sum()) for rows in derivation.left)
        shard, kept = _select(table, selection, consume)
    if table.source_rows is not None:
        kept = table.source_rows if kept is None else table.source_rows[kept]
    if whole and not table.rows:
        note = Note(Doubt.EXCLUDED, f"{table.name}: no row meets all the criteria of --where.")
        shard = replace(shard, warnings=(*shard.warnings[:-1], note))
    used = 0 if kept is None or shard.rows == whole else checksum_of(kept)
    return replace(
        shard,
        warnings=tuple(dict.fromkeys((*advice, *shard.warnings))),
        fold_seed=checksum if selection.folds else 0,
        rows_checksum=checksum << 32 | used if identify else None,
        attrition=replace(shard.attrition, left=left),
    )


def _select(table: Table, selection: Selection, consume: bool) -> tuple[Shard, Array | None]:
    """With the rows that it keeps, unless those are all."""
    layout, forced, has_row_names, roles, variables = assigned = assign_roles(table, selection)
    label, skipped, formula = layout.label_number, set(layout.skipped), selection.formula
    is_named = formula is not None or selection.columns is not None
    _check_layout(layout, table, may_lack_features=is_named)
    if (
        selection.classify
        and label not in forced
        and holds_proportions(table, label, roles.get("weights"))
    ):
        selection = replace(selection, classify=False, label_domain="proportion")
    coded = {*(forced - skipped), *roles.get("strata", ())}
    coded |= {*roles.get("cluster", ()), *roles.get("groups", ())} - set(variables.values())
    if (
        label is not None
        and selection.classify
        and (label in forced or _has_two_fractions(table, label))
    ):
        coded.add(label)
    table = table.with_codes(coded)
    table = with_dates(table, formula, variables) if formula else table

    labels: Column = np.zeros(table.rows)
    if selection.classify:
        labels = read_classes(table, label, any_words=label in forced)
    elif selection.columns is None or selection.label:
        labels = read_targets(table, label)
    unusable, may_drop = missing_rows(labels), selection.missing == "drop"
    if unusable.any() and not may_drop:
        raise InputError(
            f"{table.place(int(unusable.argmax()), label)}: the label is missing (empty, NaN, "
            "NA, ? or the like), and a label cannot be filled in. Pass --missing drop to leave "
            "such rows out.",
            shareable="A label is missing. Pass --missing drop to leave such rows out.",
        )
    drops = may_drop or selection.analysis == "table"  # a table keeps the gaps of its columns only
    annotations, gaps = read_annotations(table, roles, may_drop=drops, folds=selection.folds)
    numbers = (label, *roles.get("formula", ()))
    label_columns = dict(zip(formula.label_columns, numbers, strict=True)) if formula else {}
    if formula and formula.failures:
        labels, trials = read_trials(table, formula, label_columns, annotations.weights)
        annotations = replace(annotations, weights=trials)
    weightless = (
        np.zeros(table.rows, bool) if annotations.weights is None else annotations.weights == 0
    )

    wanted = layout.feature_numbers()
    computed = computed_with(formula, variables) if formula else set()
    for number in sorted(computed & forced):
        assert formula is not None
        check_both_uses(table, formula, variables, number)
    categorical = dict.fromkeys(
        _categorical(table, forced - skipped, skipped | computed - forced), ()
    )
    # These come first, since the features may overwrite the table.
    codes = labelled_codes(table, assigned)
    measures = read_measures(table, roles, log_link=selection.label_domain != "any")
    lacking = {}
    if drops:
        lacking = find_gaps(table, needed_numbers(assigned, selection))
    for name in selection.needed:
        gaps |= missing_rows(table.column(variables[name]))
    features = take_features(
        table,
        wanted,
        categorical,
        selection.missing,
        unusable=unusable | gaps | weightless,
        consume=consume and not (is_named or selection.groupings),
    )
    if features.kept is not None:
        labels, annotations = labels[features.kept], annotations[features.kept]
    annotations = with_groups(annotations, table, selection, features.kept)
    if formula:
        check_transforms(table, formula, variables, features.kept)
    if not isinstance(labels, TextColumn):
        if formula and len(formula.response) > 1 and not formula.failures:
            labels = transformed(table, formula.response, "the label", label_columns, features.kept)
        check_domain(table, label, labels, features.kept, selection.label_domain)
        if annotations.entries is not None and (early := labels <= annotations.entries).any():
            row = early.argmax() if features.kept is None else features.kept[early.argmax()]
            remedy = "Correct the cell, or leave such rows out with --where."
            raise table.bad_cell(int(row), label or 0, "is not after its row's start", remedy)
    sample = sampled_rows(len(labels))
    rows = sample if features.kept is None else features.kept[sample]
    measures = {measure: values[rows] for measure, values in measures.items()}
    if selection.event and not isinstance(labels, TextColumn):
        measures["time"] = labels[sample]
    by_label = {*categorical, label if selection.classify else None}
    labelled = tuple(take_codebooks(table, codes, features.kept, annotations.people, by_label))
    warnings = list(table.notes)
    if weightless.any():
        text = f"{table.name}: left out {counted(int(weightless.sum()), 'row')} whose weight is 0."
        warnings.append(Note(Doubt.WEIGHTLESS, text))
    if has_row_names:
        warnings.append(row_names_note(table))
    if isinstance(labels, TextColumn):
        classes = labels.held()
        check_classes(classes, f"{table.name}, {table.describe(label)}")
        warnings += word_advice(table, label, classes)
    warnings += (note for own in labelled for note in label_advice(table, own))
    warnings += (
        column_advice(table, wanted, features)
        if len(labels)
        else [no_rows_note(table, bool(weightless.any()))]
    )
    numeric = (
        number for number in table.apart if number not in skipped and number not in categorical
    )
    shard = Shard(
        name=table.name,
        layout=layout,
        numbers=features.numbers,
        texts={layout.name(number): column for number, column in features.texts.items()},
        labels=labels,
        unit=table.unit,
        fill=selection.missing == "fill",
        dropped_rows=table.rows - len(labels) - int(weightless.sum()),
        warnings=tuple(warnings),
        coded_classes=_coded_classes(table, label, labels),
        truth_columns=tuple(layout.name(n) for n in numeric if is_true_or_false(table.column(n))),
        annotations=annotations,
        labelled=labelled,
        keeps_order=is_named,
        measures=measures,
        has_proportions=selection.label_domain == "proportion",
        attrition=Attrition(gaps=lacking),
    )
    return shard, features.kept


def _checksum(table: Table) -> int:
    labels = [] if table.labels is None else [table.labels]
    return checksum_of(table.block, *table.apart.values(), *labels)


def _check_layout(layout: ColumnLayout, table: Table, *, may_lack_features: bool) -> None:
    if layout.feature_count == 0 and not (layout.open_ended or may_lack_features):
        remedy = "Check the separator (--separator)." if layout.count == 1 else "Ignore fewer."
        raise InputError(f"{table.name} has no columns to use but the label. {remedy}")
    if not layout.names:
        return
    [(name, count)] = Counter(layout.used_columns()).most_common(1) or [("", 0)]
    if count > 1:
        raise InputError(
            f"{table.name} has {count} columns named {quote(name)}. Rename them, or leave some "
            "out by number with --ignore. If the first row is data, pass --no-header."
        )


def _categorical(table: Table, forced: set[int], skipped: set[int]) -> list[int]:
    if forced and is_sparse(table.block):
        raise InputError(
            f"{table.name} is sparse, so its columns cannot become categories. "
            "Leave out --categorical, or use a CSV or Parquet file."
        )
    typed = (n for n in (*table.apart, *table.value_labels) if n not in skipped)
    return sorted(forced | {number for number in typed if is_categorical(table, number)})


def _coded_classes(table: Table, label: int | None, labels: Column) -> tuple[str, ...]:
    if label is None or label not in table.value_labels or not isinstance(labels, TextColumn):
        return ()
    held = labels.held()
    return tuple(word for word in labels.order if word in held)


def _has_two_fractions(table: Table, label: int) -> bool:
    """Such classes may be codes, as 250.1 and 250.10 are. More than two are refused."""
    column = table.column(label)
    if isinstance(column, TextColumn) or column.dtype.kind != "f":
        return False
    values = column[np.isfinite(column)]
    return bool((values != values.round()).any()) and len(np.unique(values)) <= 2
