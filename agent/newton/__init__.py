"""The agent's side of newton."""
