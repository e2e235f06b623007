"""The coordinator's side of the methods that follow an update rule."""
