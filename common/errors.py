"""The errors that reach users."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the remedy; commands exit with 2."""


class RunError(RuntimeError):
    """A run failed or diverged. The message names the agent and the cause; commands exit with 1."""
