"""When two spellings are one name, class or category."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from anylag.common.text import tidy
from anylag.shards.cells import MISSING_CATEGORY, plain_number
from anylag.shards.codes import match_numbers, plain_spelling
from anylag.shards.column_layout import ColumnLayout

_DIGITS, _LETTERS = {"0", "1"}, {"f", "t", "n", "y"}
_TRUTH_PAIRS = (("false", "true"), ("no", "yes"), ("0", "1"), ("f", "t"), ("n", "y"))
_STRATUM_NUMBER = re.compile(r"(?<![^'])[-+.\d]+(?![^'\\])")  # alone, or quoted in crossed strata
_TRUTH = {word: bool(value) for pair in _TRUTH_PAIRS for value, word in enumerate(pair)}


def folded(word: str) -> str:
    """Without letter case, and with runs of spaces and line breaks as one space."""
    return " ".join(word.casefold().split())


def truth_of(word: str) -> bool | None:
    """What it would be as a truth value."""
    return _TRUTH.get(folded(word))


def truth_words(words: Collection[str]) -> set[str]:
    """Those of a column's words that clearly are truth values, unlike the F of F and M."""
    words = set(words) - {MISSING_CATEGORY}
    truths = {word for word in words if truth_of(word) is not None}
    keys = set(map(folded, truths))
    if _counts_beyond_one(words):
        return set()
    is_pair = any(keys == set(pair) for pair in _TRUTH_PAIRS)
    is_alone = len(words) == 1 and keys.isdisjoint(_LETTERS)
    return truths if is_pair or is_alone or keys <= {"false", "true"} else set()


def unite(vocabularies: Sequence[Collection[str]], *, as_written: bool = True) -> dict[str, str]:
    """The spelling that stands for each other one, where no site holds two of them.

    Strata come `as_written`, so 042 may be another site's 42. Categories have that settled.
    """
    by_case = _unite_by(vocabularies, _plain_stratum if as_written else folded)
    spelled = [{by_case.get(word, word) for word in words} for words in vocabularies]
    everyone = {word for words in spelled for word in words}
    clear = {word for words in spelled for word in truth_words(words)}
    in_doubt = any(truth_of(word) is not None for word in everyone - clear)
    if in_doubt or _counts_beyond_one(everyone):
        return by_case
    by_truth = _unite_by([sorted(words & clear) for words in spelled], truth_of)
    return {word: by_truth.get(new, new) for word, new in by_case.items()} | by_truth


def stratum_keys(strata: Collection[str]) -> list[str]:
    """For one site's strata: keys that differ, and that other sites' spellings share."""
    plain = {word: str(key) for key, word in _only_ones(strata, _plain_stratum).items()}
    return [plain.get(word, word) for word in strata]


def _plain_stratum(word: str) -> str:
    return folded(_STRATUM_NUMBER.sub(lambda number: plain_spelling(number[0]), word))


def match_names(own: Collection[str], known: Collection[str]) -> dict[str, str]:
    """The known name for each of `own` that differs only in case, where there is no other."""
    if not (strange := set(own).difference(known)):
        return {}
    mine, theirs = _only_ones(own, folded), _only_ones(known, folded)
    return {name: theirs[key] for key, name in mine.items() if name in strange and key in theirs}


def name_in(layout: ColumnLayout, column: str) -> str:
    """For a column that a site has found already, by its name in any case or by its number."""
    name = tidy(column)
    name = match_names([name], layout.names).get(name, name)
    return name if name in layout.names or not name.isdecimal() else layout.name(int(name))


def match_words(
    new: Collection[str], known: Collection[str], spellings: Mapping[str, str]
) -> dict[str, str]:
    """The trained class or category for each new word that is another spelling of one.

    `spellings` are those that training united.
    """
    if not (strange := sorted(set(new) - (held := set(known)))):
        return {}
    by_case, by_truth = _only_ones(known, folded), _only_ones(truth_words(known), truth_of)
    plain = match_numbers(strange, known)
    if _counts_beyond_one({plain.get(w, w) for w in new}):  # the 1 of 1 and 2 is no truth value
        by_truth = {}

    def match(word: str) -> str | None:
        if word in held:
            return word
        return spellings.get(word) or by_case.get(folded(word)) or by_truth.get(truth_of(word))

    return {word: found for word in strange if (found := match(plain.get(word, word)))}


def _counts_beyond_one(words: Collection[str]) -> bool:
    others = (word for word in words if word not in _DIGITS)
    return not _DIGITS.isdisjoint(words) and any(plain_number(w) is not None for w in others)


def _unite_by(
    vocabularies: Sequence[Collection[str]], key: Callable[[str], object]
) -> dict[str, str]:
    groups: dict[object, dict[str, None]] = defaultdict(dict)
    held_together = set()
    # The fullest site leads, so that one site's spellings, and so their order, are kept together.
    for words in sorted(vocabularies, key=len, reverse=True):
        keys = [key(word) for word in words]
        held_together |= {own for own, count in Counter(keys).items() if count > 1}
        for own, word in zip(keys, words, strict=True):
            groups[own][word] = None
    spellings = (list(group) for own, group in groups.items() if own not in held_together)
    return {word: first for first, *others in spellings for word in others}


def _only_ones(words: Iterable[str], key: Callable[[str], object]) -> dict[object, str]:
    """By key, the words that share theirs with no other."""
    keyed = [(key(word), word) for word in words]
    counts = Counter(own for own, _ in keyed)
    return {own: word for own, word in keyed if counts[own] == 1}
