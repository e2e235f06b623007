"""How kernels are compiled and cached."""

import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, serialize

from anylag.common.files import write_atomically
from anylag.models.kernels import cache_folder
from anylag.models.linear import family

_F = TypeVar("_F", bound=Callable[..., Any])
SOURCES = (
    *sorted(Path(__file__).parent.glob("*.py")),
    Path(family.__file__),
)  # all that is inlined
_BUILD = b"".join(map(Path.read_bytes, SOURCES)) + numba.__version__.encode()


def compiled(function: _F) -> _F:
    """Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract"})


def compiled_in_order(function: _F) -> _F:
    return _compile(function, {"contract"})


def _compile(function: _F, fastmath: set[str]) -> _F:
    kernel = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    kernel._cache = _Cache(f"{function.__module__}.{function.__name__}")
    return cast(_F, kernel)


class _Cache(caching.NullCache):  # type: ignore[misc]
    """Sealed files, since numba's own notice neither damage nor a change in a callee's file."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(OSError, RuntimeError):
            content = self._path(signature, context.codegen()).read_bytes()
            if content[:32] == sha256(_BUILD + content[32:]).digest():
                return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))
        _announce()
        return None

    def save_overload(self, signature: Any, kernel: Any) -> None:
        code = serialize.dumps(kernel._reduce())
        sealed = sha256(_BUILD + code).digest() + code
        with suppress(OSError, RuntimeError):  # a full disk, or a read-only container with no home
            write_atomically(self._path(signature, kernel.codegen), sealed)

    def _path(self, signature: Any, processor: Any) -> Path:
        variant = sha256(f"{signature} {processor.magic_tuple()} {sys.version} {__file__}".encode())
        return cache_folder() / f"{self._name}-{variant.hexdigest()[:16]}.nbc"


@cache
def _announce() -> None:
    logging.getLogger("anylag").warning(
        "Compiling anylag's kernels for this host and this kind of data. That takes some seconds, "
        "and later runs reuse them."
    )
