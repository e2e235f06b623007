"""One question at one agent, and the answers of its subtree as they come in."""

import heapq
import operator
from collections.abc import Collection, Sequence
from functools import partial, reduce

from anylag.analyses.fit import RoundShape
from anylag.optim.sums import Sums
from anylag.protocol.newton_messages import Answer, Question
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.sums import MaskedSums

_SLOWEST = 16


class Subtree:
    def __init__(
        self,
        name: str,
        children: Sequence[str],
        shape: RoundShape,
        masked: MaskedSums | None = None,
    ) -> None:
        self._name, self._children, self._shape, self._masked = name, children, shape, masked
        self.question: Question | None = None
        self.is_open = False
        """Until its answer has been given."""
        self._answers: dict[str, Answer] = {}

    def ask(self, question: Question) -> None:
        self.question, self.is_open = question, True
        # After a restart, a child's answer may come before its question does.
        self._answers = {k: a for k, a in self._answers.items() if self._fits(a, question)}

    def is_misshapen(self, answer: Answer) -> bool:
        question = self.question
        return bool(
            question and answer.number == question.number and not self._fits(answer, question)
        )

    def take(self, sender: str, answer: Answer) -> None:
        question = self.question
        awaited = question and self.is_open and answer.number == question.number
        if question is None or awaited or answer.number > question.number:
            self._answers[sender] = answer

    def awaited(self) -> list[str]:
        if not (self.is_open and (question := self.question)):
            return []
        names = [self._name, *(child for child in self._children if child not in question.cut)]
        return [
            n for n in names if n not in self._answers or self._answers[n].number != question.number
        ]

    def close(self, given_up: Collection[str] = ()) -> Answer | None:
        """The whole answer, once only those that are `given_up` are missing."""
        missing = self.awaited()
        if not (self.is_open and self.question) or any(name not in given_up for name in missing):
            return None
        # Always in one order, so that delays do not change the rounding.
        parts = [self._answers[n] for n in (self._name, *self._children) if n in self._answers]
        parts = [part for part in parts if part.number == self.question.number]
        self.is_open, self._answers = False, {}
        total, add = parts[0].sums, partial(Sums.plus, in_place=bool(parts[0].sums))
        for sums in filter(None, (part.sums for part in parts[1:])):
            total = tuple(map(add, total, sums)) if total else sums
        covered = [part.masked for part in parts if part.masked]
        seconds = (entry for part in parts for entry in part.slowest.items())
        return Answer(
            self.question.number,
            total,
            sum(part.agents for part in parts),
            sum(part.rows for part in parts),
            sum(part.updates for part in parts),
            dict(heapq.nlargest(_SLOWEST, seconds, key=operator.itemgetter(1))),
            tuple(name for part in parts for name in part.late),
            (*missing, *(name for part in parts for name in part.silent)),
            tuple(reduce(fixed_point.add, shares) for shares in zip(*covered, strict=True)),
        )

    def _fits(self, answer: Answer, question: Question) -> bool:
        if answer.number != question.number:
            return answer.number > question.number
        if self._masked or answer.masked:
            sizes = self._masked and list(map(self._masked.size, question.queries))
            return not answer.sums and list(map(len, answer.masked)) == sizes
        if not answer.sums:
            return not question.queries or bool(question.without)
        pairs = zip(answer.sums, question.queries, strict=False)
        return len(answer.sums) == len(question.queries) and all(
            sums.has_sizes(self._shape.answer_sizes(query)) for sums, query in pairs
        )
