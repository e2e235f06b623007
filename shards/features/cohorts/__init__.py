"""Derives columns, and chooses rows by criteria, before any column gets its role."""
