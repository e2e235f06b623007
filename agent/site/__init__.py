"""A study's standing site: it starts once, and serves fit after fit."""
