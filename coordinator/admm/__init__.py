"""The coordinator's side of admm."""
