"""What a model family must say. docs/extending.md shows how to add one."""

import dataclasses
import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from anylag.common.arrays import LabelDomain, Vector
from anylag.common.errors import InputError
from anylag.common.records import Variant
from anylag.common.terms import Sizes
from anylag.models import FAMILIES
from anylag.models.frame import Frame
from anylag.optim.cost import LocalCost
from anylag.optim.objective import Traits
from anylag.optim.sums import Query, Sums
from anylag.shards import Encoded, FeatureSpace, Shard

# A proof needs chances that stay at or above zero. Half of that keeps clear of rounding, so that
# separated classes, which lie exactly on the edge, never pass.
LARGEST_FALL = 0.5
_FARTHEST_OFFSET = 500.0


@dataclass(frozen=True)
class LabelSummary:
    """Enough of the labels to fit the model that has only an intercept."""

    counts: tuple[float, ...] = ()
    """The weight of each class."""
    location: float = 0.0
    total: float = 0.0
    """The best constant and the summed loss at it; for a classifier, minus the mean offset."""
    pull: float = 0.0
    """The weight that this location has among the other sites'."""


class ModelCost(LocalCost):
    @abstractmethod
    def summarise_labels(self) -> LabelSummary: ...

    def null_loss(self, intercepts: Vector) -> float:
        """Summed over its rows. Only if the family's `null_model` does not know it."""
        raise NotImplementedError

    def timed_sums(self, x: Vector, transform: Callable[[Vector], Vector]) -> Vector:
        """With a baseline. For g(t) to the powers 0, 1 and 2: Σ g·score above Σ g·information."""
        raise NotImplementedError


class Completion(Protocol):
    """For a loss that is no sum over the sites: what the root does with the total of their sums."""

    @property
    def most_entries(self) -> int: ...

    def answer_sizes(self, query: Query) -> Sizes: ...

    def complete(self, query: Query, sums: Sums) -> Sums: ...


class Family(Traits, Variant, ABC):
    """Each is a frozen dataclass. A field gets the value of the option that has its name.

    Its loss is convex in the coefficients, and never negative. For a likelihood it is half the
    deviance. Margins, the linear predictors, have a column for each output.
    """

    title: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    """Those that other families refuse."""
    label_domain: ClassVar[LabelDomain] = "any"
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is called."""
    is_trusted = True
    max_curvature = math.inf
    """Of one row's loss in its margins."""
    has_likelihood = True
    has_dispersion = False
    log_link = logit_link = False
    has_baseline = False
    """Whether rows are only compared with each other, so that there is no intercept."""
    takes_random_effects = False
    """Then, unless it is quadratic, it has `higher_derivatives`."""
    latent_variance: ClassVar[float | None] = None
    """Of the noise beside the margin, for a mixed model's intraclass correlation."""
    alias_tolerance = 1e-11
    """A column is aliased if the earlier ones leave less than this share of it, as in R's glm."""
    separated = "The classes are separated"
    on_fractions = ""
    """The warning if `Totals.has_fractions`."""

    parameter_names: ClassVar[tuple[str, ...]] = ()
    """Fields that are estimated beside the coefficients. The two need not be convex together."""
    statistic_count = 2
    """Pearson's χ², the constant of the log-likelihood, and whatever `refit` needs."""

    @classmethod
    def named(cls, name: str) -> type["Family"]:
        family: type[Family] = pkgutil.resolve_name(FAMILIES[name])
        return family

    @classmethod
    def made_of(cls, values: Mapping[str, Any]) -> Self:
        """From those of the values that are its fields."""
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        return cls(**{f.name: values[f.name] for f in fields if values.get(f.name) is not None})

    @classmethod
    def conflicts(cls, options: Mapping[str, Any]) -> Iterator[str]:
        """Why it cannot be fitted with these settings."""
        yield from ()

    def check(self, frame: Frame) -> None:
        """Raises InputError if it cannot be fitted to these rows."""

    @property
    def outputs(self) -> int:
        return 1

    @property
    def class_count(self) -> int:
        """Of those in a LabelSummary."""
        return max(self.outputs, 2) if self.classifies else 0

    @abstractmethod
    def cost(
        self, frame: Frame, shard: Shard, rows: Encoded | None, folds: np.ndarray | None, l2: float
    ) -> ModelCost:
        """One site's. `rows` is None if it has none."""

    def completion(self, frame: Frame) -> Completion | None:
        return None

    def null_model(self, labels: LabelSummary) -> tuple[Vector, float | None]:
        """The intercepts of the best model without features, or near them, and any known loss."""
        return np.array([labels.location]), None

    @property
    def parameters(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in self.parameter_names)

    def at(self, parameters: tuple[float, ...]) -> Self:
        return self.made_of(vars(self) | dict(zip(self.parameter_names, parameters, strict=False)))

    def refit(self, statistics: Vector) -> tuple[Self, float]:
        """With better parameters, and about how far they raise the log-likelihood."""
        return self, 0.0

    def rival_start(self) -> tuple[float, ...]:
        """Parameters from which a better optimum than these may be found, if there are any."""
        return ()

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        """As R gives it. `constant` is the part that no coefficient changes."""
        return constant - deviance / 2

    @np.errstate(over="ignore")
    def predict(self, margins: Vector) -> Vector:
        return np.exp(margins[:, 0]) if self.log_link else margins[:, 0]

    def score(self, space: FeatureSpace, margins: Vector, labels: Any) -> str | None:
        """How well it predicts these labels, in words."""
        return None

    @property
    def heading(self) -> str:
        return self.title

    def facts(self, space: FeatureSpace, options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        """Lines of a summary. The options are empty where the settings are not known."""
        yield from ()

    def warnings(self) -> Iterator[str]:
        """About its fitted parameters."""
        yield from ()


def check_exponents(offsets: Vector, scaled: str, remedy: str) -> None:
    if (farthest := float(np.abs(offsets).max(initial=0.0))) > _FARTHEST_OFFSET:
        raise InputError(
            f"An offset of size {farthest:g} is too large for the log link, which multiplies "
            f"{scaled} by its exponential. {remedy}"
        )
