"""Shows a function's `**options` to `help()` and to notebooks, which do not read `Unpack`."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from anylag.runs.options import options_of, signature_with

F = TypeVar("F", bound=Callable[..., Any])


def with_keywords(group: Any) -> Callable[[F], F]:
    """Puts each option of a TypedDict into the signature, and its help into the docstring."""

    def show(function: F) -> F:
        options = list(options_of(group))
        hints = {option.name: option.hint for option in options}
        function.__signature__ = signature_with(function, hints)  # type: ignore[attr-defined]
        lines = (f"{option.name}\n    {option.help}" for option in options)
        function.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", "", "Options", "-------", *lines]
        )
        return function

    return show
