"""Models with random effects for nested groups, each of which lies within one site."""
