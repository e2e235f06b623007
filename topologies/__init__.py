"""Graphs, their weights and their spanning trees."""
