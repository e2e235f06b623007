"""Encoding rows: from a shard or from new rows to the matrix of the agreed features."""
