"""The agent's side of the methods that follow an update rule."""
