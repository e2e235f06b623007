"""The losses, each in a file of its own, and by the names that users give."""

import dataclasses
from typing import Any

from anylag.optim.losses.base import LabelSummary, Loss, RowLoss
from anylag.optim.losses.cox import Cox
from anylag.optim.losses.gamma import Gamma
from anylag.optim.losses.huber import Huber
from anylag.optim.losses.logistic import Logistic, sigmoid
from anylag.optim.losses.multinomial import Softmax, SoftmaxHessian, softmax
from anylag.optim.losses.poisson import Poisson
from anylag.optim.losses.squared import Squared
from anylag.optim.losses.tweedie import Tweedie

__all__ = [
    "LOSSES",
    "Cox",
    "Gamma",
    "Huber",
    "LabelSummary",
    "Logistic",
    "Loss",
    "Poisson",
    "RowLoss",
    "Softmax",
    "SoftmaxHessian",
    "Squared",
    "Tweedie",
    "make_loss",
    "sigmoid",
    "softmax",
]

LOSSES: dict[str, type[Loss]] = {
    "logistic": Logistic,
    "softmax": Softmax,
    "squared": Squared,
    "huber": Huber,
    "poisson": Poisson,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "cox": Cox,
}


def make_loss(name: str, **parameters: Any) -> Loss:
    """Each loss takes those of the parameters that it has."""
    own = (field.name for field in dataclasses.fields(LOSSES[name]) if field.init)
    return LOSSES[name](**{key: parameters[key] for key in own})
