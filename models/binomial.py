"""The grouped binomial: each row has a share of successes, and its weight is the trials."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.models.family import LARGEST_FALL, LabelSummary
from anylag.models.linear.family import RowFamily
from anylag.models.logistic import Logistic, sigmoid
from anylag.shards import FeatureSpace

_ONE_TRIAL = Logistic()  # its curvature, and so all that follows from that, ignores the label


@dataclass(frozen=True)
class Binomial(RowFamily):
    """log(1 + e^z) − b·z, less its least value, for a share b."""

    name, title, label_domain, ratio = "binomial", "Binomial regression", "proportion", "odds ratio"
    max_curvature, safe_move = 0.25, LARGEST_FALL
    can_separate = can_be_damped = takes_random_effects = True
    latent_variance, logit_link = Logistic.latent_variance, True
    separated = "Rows with no successes or no failures are separated"
    on_fractions = (
        "Some shares times their weights are no whole numbers of successes. The weights must be "
        "the numbers of trials. For shares that count nothing, pass --errors robust."
    )

    def predict(self, margins: Vector) -> Vector:
        return sigmoid(margins[:, 0])

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return binomial_loss(margins[:, 0], targets, 1 - targets)

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        shares = targets[:, None]
        return (1 - shares) * sigmoid(margins) - shares * sigmoid(-margins)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return _ONE_TRIAL.curvatures(margins, targets)

    def higher_derivatives(self, margins: Vector, curvatures: Vector) -> tuple[Vector, Vector]:
        return _ONE_TRIAL.higher_derivatives(margins, curvatures)

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        return _ONE_TRIAL.own_curvatures(margins, targets, damping)

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        return _ONE_TRIAL.too_far(margins, moves, targets)

    def leads(self, moves: Vector, targets: Vector) -> Vector:
        shares = targets[:, None]
        return np.select([shares == 1, shares == 0], [moves, -moves], -np.abs(moves))

    def summarise_labels(self, targets: Vector, weights: Vector, offsets: Vector) -> LabelSummary:
        counts = float(weights @ (1 - targets)), float(weights @ targets)
        return LabelSummary(counts, -float(np.mean(offsets)), pull=sum(counts))

    @property
    def class_count(self) -> int:
        return 2

    def null_model(self, labels: LabelSummary) -> tuple[Vector, None]:
        if not all(labels.counts):
            raise InputError("All trials have one outcome, so no finite model fits them.")
        return np.array([math.log(labels.counts[1] / labels.counts[0]) + labels.location]), None

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        from scipy.special import gammaln, xlogy

        terms = gammaln(weights + 1)
        for share in (targets, 1 - targets):
            terms += xlogy(weights * share, share) - gammaln(weights * share + 1)
        return float(terms.sum())

    def facts(self, space: FeatureSpace, options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        yield "outcome", "the share of successes among each row's trials"


@np.errstate(all="ignore")
def binomial_loss(margins: Vector, successes: Vector, failures: Vector) -> Vector:
    """Half the deviance, for margins on the scale of log odds."""
    trials, is_mixed = successes + failures, (successes > 0) & (failures > 0)
    # By the excess over the row's own log odds, since the usual terms cancel in a close fit.
    excess = margins - np.log(successes / failures)
    up, down = failures / trials * excess, -successes / trials * excess
    near = np.log1p((successes * np.expm1(up) + failures * np.expm1(down)) / trials)
    far = np.logaddexp(np.log(successes / trials) + up, np.log(failures / trials) + down)
    mixed = np.maximum(np.where(np.isfinite(near), near, far), 0.0)
    pure = np.logaddexp(0.0, np.where(successes > 0, -margins, margins))
    return trials * np.where(is_mixed, mixed, pure)
