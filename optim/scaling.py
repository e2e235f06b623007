"""The map between stored values and features."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector


@dataclass(frozen=True)
class Scaling:
    """feature = (stored value − shift)·gain. Only a model with an intercept can have a shift."""

    gain: Vector
    shift: Vector
    intercept: bool

    @property
    def size(self) -> int:
        """The coefficients of one output. The intercept is the last."""
        return len(self.gain) + self.intercept

    def unscale(self, x: Vector) -> tuple[Vector, Vector]:
        """The weights and the bias of each output, for the stored values."""
        table = x.reshape(-1, self.size)
        weights = table[:, : len(self.gain)] * self.gain
        if not self.intercept:
            return weights, np.zeros(len(table))
        return weights, table[:, -1] - weights @ self.shift

    def gradient(self, by_weights: Vector, by_bias: Vector) -> Vector:
        """The chain rule back through `unscale`."""
        if not self.intercept:
            return (by_weights * self.gain).ravel()
        table = np.empty((len(by_bias), self.size))
        scaled = np.multiply(by_bias[:, None], self.shift, out=table[:, :-1])
        np.subtract(by_weights, scaled, out=scaled)
        scaled *= self.gain
        table[:, -1] = by_bias
        return table.ravel()
