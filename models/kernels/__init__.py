"""Loops over the rows, compiled by numba. Importing any module in here is slow."""
