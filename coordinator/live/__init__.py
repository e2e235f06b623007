"""The coordinator of a run that has no end."""
