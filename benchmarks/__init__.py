"""Ratios of speed and memory, measured in one run. docs/performance.md has the method."""
