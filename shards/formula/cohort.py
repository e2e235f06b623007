"""The columns that a request derives, and the criteria that choose its rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.text import quote, tidy
from anylag.shards.formula.expressions import ExpressionReader
from anylag.shards.formula.steps import Named
from anylag.shards.formula.tokens import Token, tokenise
from anylag.shards.formula.unsupported import check_supported

_EQUALS = Token("sign", "=")


@dataclass(frozen=True)
class Cohort:
    derived: tuple[Named, ...] = ()
    """In order, since each may read the earlier ones. One may replace a column of the table."""
    criteria: tuple[Named, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.derived or self.criteria)

    @property
    def sites(self) -> list[str]:
        """Those that it treats otherwise than the rest."""
        steps = (step for named in (*self.derived, *self.criteria) for step in named.steps)
        return [*dict.fromkeys(w for s in steps if s.operation == "at site" for w in s.words)]

    def at_site(self, site: str) -> "Cohort":
        if not (site and self.sites):
            return self
        derived, criteria = (
            tuple(named.at_site(site) for named in part) for part in (self.derived, self.criteria)
        )
        return Cohort(derived, criteria)

    def unknown_site(self, names: Collection[str]) -> str | None:
        """In words. A misspelt name would leave that site's column as it is."""
        for site in (site for site in self.sites if site not in names):
            return (
                f"site() is compared with {quote(site)}, but the sites are {list_names([*names])}."
            )
        return None


@dataclass(frozen=True)
class Prediction:
    """A column that an earlier fit predicts, written out so that the fit is not needed again."""

    derivation: str
    column: Named


@lru_cache(maxsize=32)
def parse_cohort(
    where: tuple[str, ...],
    derive: tuple[str, ...],
    predictions: tuple[Prediction, ...] = (),
    implied: tuple[Named, ...] = (),
) -> Cohort:
    """`implied` are a formula's derived columns.

    Predictions come first. They read the table as their fit did, with its own derived columns.
    """
    predicted = {prediction.derivation: prediction.column for prediction in predictions}
    others = (_derivation(text) for text in derive if text not in predicted)
    criteria = (_read(tidy(text), tokenise(text, "--where"), "--where") for text in where)
    cohort = Cohort((*predicted.values(), *others, *implied), tuple(criteria))
    for criterion in cohort.criteria:
        if not criterion.columns:
            raise InputError(f"--where {criterion.name} uses no column.")
    return cohort


def as_derivation(name: object, expression: object) -> str:
    """As --derive takes it."""
    if not isinstance(expression, str):
        raise InputError(f"derive= needs an expression as text, or a fit's result, for {name!r}.")
    return f"{name if str(name).isidentifier() else f'`{name}`'} = {expression}"


def _derivation(text: str) -> Named:
    tokens = tokenise(text, "--derive")
    if len(tokens) < 3 or tokens[0].kind != "name" or tokens[1] != _EQUALS:
        raise InputError(
            f"--derive takes NAME=EXPRESSION, as in 'bmi = weight/height^2', not {quote(text)}."
        )
    return _read(tokens[0].value, tokens[2:], "--derive")


def _read(name: str, tokens: Sequence[Token], option: str) -> Named:
    if not tokens:
        raise InputError(f"{option} is empty.")
    check_supported(tokens, option)
    reader = ExpressionReader(tokens, option)
    return reader.named(name, reader.read(reader.steps), reader.text)
