"""Delay-agnostic asynchronous distributed optimization."""
