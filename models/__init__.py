"""The model families, by the names that `--loss` takes. Each is imported when it is first used."""

FAMILIES = {
    "logistic": "anylag.models.logistic:Logistic",
    "softmax": "anylag.models.softmax:Softmax",
    "binomial": "anylag.models.binomial:Binomial",
    "squared": "anylag.models.squared:Squared",
    "huber": "anylag.models.huber:Huber",
    "poisson": "anylag.models.poisson:Poisson",
    "negative-binomial": "anylag.models.negative_binomial:NegativeBinomial",
    "gamma": "anylag.models.gamma:Gamma",
    "tweedie": "anylag.models.tweedie:Tweedie",
    "cox": "anylag.models.cox.family:Cox",
}
