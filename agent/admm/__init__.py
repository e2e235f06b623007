"""The agent's side of admm."""
