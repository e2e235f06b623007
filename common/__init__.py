"""Errors, array types and file helpers that every other folder may use."""
