"""What a fit starts from: the size of the costs, and the model without features."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.terms import Sizes, Terms
from anylag.models.family import LabelSummary
from anylag.stats.statistic import Site, Statistic


@dataclass(frozen=True)
class LabelSums(Statistic):
    name, words = "labels", "the count of cells, and the sums of the label"
    classes: int

    def sizes(self) -> Sizes:
        return {"entries": 2, "class_weights": self.classes, "pull": 1, "location": 1, "total": 1}

    def terms(self, site: Site) -> Terms:
        profile, labels = site.defined_cost.profile(), site.defined_cost.summarise_labels()
        return {
            "entries": np.array([profile.entries, profile.squared_lengths]),
            "class_weights": np.zeros(self.classes) + (labels.counts or 0.0),
            "pull": np.array([labels.pull]),
            "location": np.array([labels.pull * labels.location]),
            "total": np.array([labels.total]),
        }


def read_labels(terms: Terms) -> LabelSummary:
    """Its `total` is that of each site's own best constant, and so at most the null loss."""
    pull, pulled, total = (float(terms[name][0]) for name in ("pull", "location", "total"))
    return LabelSummary(tuple(terms["class_weights"].tolist()), pulled / (pull or 1.0), total, pull)


@dataclass(frozen=True)
class NullLoss(Statistic):
    name, words = "null loss", "the loss of the model without features"
    intercepts: Vector

    def sizes(self) -> Sizes:
        return {"total": 1}

    def terms(self, site: Site) -> Terms:
        return {"total": np.array([site.defined_cost.null_loss(self.intercepts)])}
