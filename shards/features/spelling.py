"""When two spellings are one name, class or category.

The coordinator unites the sites' spellings. Each site, and later each prediction, finds its own
among the united ones by the same rules, so no table of them is sent or stored.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

from anylag.shards.cells import MISSING_CATEGORY, plain_number

_TRUTH_PAIRS = (("false", "true"), ("no", "yes"), ("0", "1"), ("f", "t"), ("n", "y"))
_TRUTH = {word: bool(value) for pair in _TRUTH_PAIRS for value, word in enumerate(pair)}


def folded(word: str) -> str:
    """Without letter case, and with runs of spaces and line breaks as one space."""
    return " ".join(word.casefold().split())


def match_names(own: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """The known name for each of `own` that differs only in case, where there is no other."""
    own, known = list(own), list(known)
    if not (strange := set(own).difference(known)):
        return {}
    mine, theirs = Counter(map(folded, own)), _only_ones(known, folded)
    return {
        n: theirs[key]
        for n in own
        if n in strange and mine[key := folded(n)] == 1 and key in theirs
    }


def match_words(own: Collection[str], known: Collection[str]) -> dict[str, str]:
    """The known class or category for each of `own` that is another spelling of one."""
    if not (strange := set(own).difference(known)):
        return {}
    by_case = _only_ones(known, folded)
    found = {
        word: by_case[folded(word)] for word in own if word in strange and folded(word) in by_case
    }
    by_truth = _only_ones(truth_words(known, mixed=True), lambda word: _TRUTH[folded(word)])
    for word in strange.difference(found).intersection(truth_words(own)):
        if (value := _TRUTH[folded(word)]) in by_truth:
            found[word] = by_truth[value]
    return found


def unite(vocabularies: Sequence[Collection[str]]) -> dict[str, str]:
    """The spelling that stands for each other one, where no site holds two of them."""
    # The fullest site leads, so that one site's spellings, and so their order, are kept together.
    vocabularies = sorted(vocabularies, key=len, reverse=True)
    united = _unite_by(vocabularies, folded)
    spelled = [{united.get(word, word) for word in words} for words in vocabularies]
    truths = [sorted(truth_words(words)) for words in spelled]
    # One doubtful word, such as the F of F and M, leaves all of them as they are.
    if any(folded(w) in _TRUTH for s, t in zip(spelled, truths, strict=True) for w in s - set(t)):
        return united
    everyone = {word for words in spelled for word in words}
    by_truth = _unite_by(sorted(truths, key=len, reverse=True), lambda word: _TRUTH[folded(word)])
    if not truth_words(everyone - by_truth.keys(), mixed=True):  # as a 1 beside another site's 2
        return united
    return {word: by_truth.get(new, new) for word, new in united.items()} | by_truth


def truth_words(words: Collection[str], *, mixed: bool = False) -> set[str]:
    """Those that clearly spell true or false: both of a pair, or one word with no other beside it.

    United words may be `mixed`, with the true of one pair and the false of another.
    """
    held = {word: folded(word) for word in words if word != MISSING_CATEGORY}
    truths = {word: key for word, key in held.items() if key in _TRUTH}
    keys = set(truths.values())
    if not keys.isdisjoint("01") and any(
        plain_number(word) is not None for word in held.keys() - truths.keys()
    ):
        return set()
    is_pair = any(keys == set(pair) for pair in _TRUTH_PAIRS)
    is_alone = len(held) == 1 and keys.isdisjoint("ftny")
    is_plain = keys <= {"false", "true"}
    is_mixed = mixed and len({_TRUTH[key] for key in keys}) == len(keys) == 2
    return set(truths) if is_pair or is_alone or is_plain or is_mixed else set()


def _unite_by(
    vocabularies: Sequence[Collection[str]], key: Callable[[str], object]
) -> dict[str, str]:
    groups: dict[object, dict[str, None]] = defaultdict(dict)
    distinct = set()
    for words in vocabularies:
        keys = [key(word) for word in words]
        distinct |= {own for own, count in Counter(keys).items() if count > 1}
        for own, word in zip(keys, words, strict=True):
            groups[own][word] = None
    spellings = (list(group) for own, group in groups.items() if own not in distinct)
    return {word: first for first, *others in spellings for word in others}


def _only_ones(words: Iterable[str], key: Callable[[str], object]) -> dict[object, str]:
    """By key, the words that share theirs with no other."""
    keyed = [(key(word), word) for word in words]
    counts = Counter(own for own, _ in keyed)
    return {own: word for own, word in keyed if counts[own] == 1}
