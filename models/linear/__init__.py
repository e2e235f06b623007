"""The cost of any family whose loss is a sum over rows, in their linear predictors."""
