"""Agreeing on features: from each Table to a Shard, and from their summaries to one space."""
