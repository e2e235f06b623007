"""Some whole groups' rows at one point, as each kind of likelihood reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.arrays import Indices, Vector
from anylag.models.linear.datafit import Datafit
from anylag.models.mixed.nesting import Nesting


@dataclass(frozen=True)
class Slab:
    nesting: Nesting
    fit: Datafit
    margins: Vector
    """Without the random effects."""
    fixed: Vector
    random: Vector
    """The two designs, in the query's bases. The random one's columns are in a path's order."""
    places: tuple[Indices, Indices]
    """Of the parameters in Λ, in that order too."""

    def factor(self, theta: Any) -> Any:
        factor = np.zeros((self.random.shape[1],) * 2, theta.dtype)
        factor[self.places] = theta
        return factor

    def loadings(self, theta: Any) -> Any:
        return self.random @ self.factor(theta)

    def by_theta(self, by_loadings: Any) -> Any:
        """The chain rule back through `loadings`."""
        return (self.random.T @ by_loadings)[self.places]
