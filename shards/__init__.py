"""From users' files and arrays to shards in one agreed feature space."""
