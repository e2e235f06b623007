"""What the root works out beside the fit: aliased columns, standard errors, cross-validation."""
