"""Shows a function's `**options` to `help()` and to notebooks, which do not read `Unpack`."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from anylag.runs.options import options_of

F = TypeVar("F", bound=Callable[..., Any])


def with_keywords(group: Any) -> Callable[[F], F]:
    """Puts each option of a TypedDict into the signature, and its help into the docstring."""

    def show(function: F) -> F:
        signature, options = inspect.signature(function), list(options_of(group))
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        added = [
            inspect.Parameter(
                o.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=o.hint
            )
            for o in options
        ]
        function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        lines = (f"{option.name}\n    {option.help}" for option in options)
        function.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", "", "Options", "-------", *lines]
        )
        return function

    return show
