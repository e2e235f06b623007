"""The errors that reach users."""

import threading

from anylag.common.escaping import plain


class _Printable(Exception):
    """Its words may hold other people's names and cells, and Python prints them as they are."""

    def __init__(self, *message: object) -> None:
        super().__init__(*(plain(part) if isinstance(part, str) else part for part in message))

    def add_note(self, note: str) -> None:
        super().add_note(plain(note))


class InputError(_Printable, ValueError):
    """Bad input. The message names the file, the place and the remedy; commands exit with 2."""

    def __init__(self, *message: object, shareable: str | None = None) -> None:
        """`shareable` says the same to another party: with no cell, line or file name."""
        super().__init__(*message)
        self.shareable = shareable


def shareable_error(words: str, owner: str = "") -> InputError:
    """For words that may leave the site. Only its own user also sees the name of the `owner`."""
    return InputError(f"{owner}: {words}" if owner else words, shareable=words)


class RunError(_Printable, RuntimeError):
    """A run failed or diverged. The message names the agent and the cause; commands exit with 1."""


class MissingValue(InputError):
    """Keeps the fact apart, for callers that offer another remedy."""

    def __init__(self, fact: str, remedy: str = "", subject: str = "a column") -> None:
        shareable = f"A value is missing in {subject}. {remedy}".strip()
        super().__init__(f"{fact} {remedy}".strip(), shareable=shareable)
        self.fact = fact


class TooLarge(InputError):
    def __init__(self, owner: str = "an agent") -> None:
        words = f"The values of {owner} are too large to square. Rescale them."
        super().__init__(words, shareable=words)


MODEL_LACKS_MEMORY = (
    "the model does not fit in memory. Use fewer terms or categories, or fewer agents on one host"
)


class Diverged(RunError):
    pass


class DataWarning(_Printable, UserWarning):
    """The rows were used, but may not have been read as they were meant."""


class FitWarning(_Printable, UserWarning):
    """The run ended, but its model needs care: as with separated classes, or dependent columns."""


def as_failure(raised: BaseException) -> Exception:
    """What a user's code raised, as an error. sys.exit() in it must not end a thread in silence."""
    if isinstance(raised, Exception):
        return raised
    if isinstance(raised, KeyboardInterrupt) and threading.current_thread().name == "MainThread":
        raise raised
    return RunError(f"its code raised {raised!r}")
