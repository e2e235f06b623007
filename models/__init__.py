"""The model families, by the names that `--loss` takes. Each is imported when it is first used."""

FAMILIES = {
    "logistic": "anylag.models.logistic:Logistic",
    "softmax": "anylag.models.softmax:Softmax",
    "squared": "anylag.models.squared:Squared",
    "huber": "anylag.models.huber:Huber",
    "poisson": "anylag.models.poisson:Poisson",
    "gamma": "anylag.models.gamma:Gamma",
    "tweedie": "anylag.models.tweedie:Tweedie",
    "cox": "anylag.models.cox.family:Cox",
}
