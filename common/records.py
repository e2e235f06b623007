"""Dataclasses to plain data and back, checked against their type hints.

Messages and stored files both pass through here, so nothing malformed or non-finite gets in.
Unknown keys are ignored and missing ones take their default: adding a field with a default
breaks no reader.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import cache, partial
from types import NoneType, UnionType
from typing import (
    Any,
    ClassVar,
    Literal,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from numpy.typing import NDArray

from anylag.common.arrays import Array, Single, Vector

T = TypeVar("T")
_Reader = Callable[[Any], Any]
_WIRE_FLOAT, _WIRE_SINGLE = np.dtype("<f8"), np.dtype("<f4")
COPIED_BYTES = 1 << 16
_SCALARS = frozenset({bool, int, float, str, bytes, NoneType})


class RecordError(ValueError):
    """Plain data does not have the shape of the record it should be."""


class Variant:
    """A record from a closed list. Its plain form says which, under the key `name`."""

    name: ClassVar[str]

    @classmethod
    def named(cls, name: str) -> type["Variant"]:
        """Raises KeyError unless that is on the list."""
        raise KeyError(name)


def to_plain(value: Any, *, binary: bool) -> Any:
    """Vectors become little-endian bytes if `binary`, and lists otherwise."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray):
        stored = _WIRE_SINGLE if value.dtype == np.float32 else _WIRE_FLOAT
        return vector_bytes(value, stored) if binary else value.tolist()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple | list):
        if _SCALARS.issuperset(map(type, value)):
            return list(value)
        return [to_plain(item, binary=binary) for item in value]
    if isinstance(value, Variant):
        value = {"name": value.name, **vars(value)}
    elif not isinstance(value, dict):
        value = {name: getattr(value, name) for name in value.__dataclass_fields__}
    return {
        key: item if type(item) in _SCALARS else to_plain(item, binary=binary)
        for key, item in value.items()
    }


def vector_bytes(vector: Vector, stored: np.dtype[Any] = _WIRE_FLOAT) -> bytes | NDArray[np.uint8]:
    """A long vector is not copied. msgpack takes it with `default=memoryview`."""
    vector = np.ascontiguousarray(vector, stored)
    return vector.tobytes() if vector.nbytes < COPIED_BYTES else vector.view(np.uint8)


def from_plain(kind: type[T], plain: Any) -> T:
    return cast(T, _reader(cast(Any, kind))(plain))


def _expect(condition: bool, wanted: str) -> None:
    if not condition:
        raise RecordError(f"expected {wanted}")


def read_float(plain: Any) -> float:
    _expect(type(plain) in (int, float) and math.isfinite(plain), "a finite number")
    return float(plain)


def read_vector(plain: Any, stored: np.dtype[Any] = _WIRE_FLOAT) -> Vector:
    if type(plain) is list and stored is _WIRE_FLOAT:
        return np.array([read_float(item) for item in plain], dtype=np.float64)
    _expect(type(plain) in (bytes, memoryview) and len(plain) % stored.itemsize == 0, "a vector")
    vector = np.frombuffer(plain, stored)
    _expect(is_finite(vector), "a finite vector")
    return vector


def is_finite(vector: Vector) -> bool:
    # The product is much the quicker test, and fails only for values near the overflow.
    return math.isfinite(np.vdot(vector, vector)) or bool(np.isfinite(vector).all())


def _read_floats(origin: Any, item: _Reader, plain: Any) -> Any:
    """A covariance has so many that a call for each would take as long as its fit."""
    _expect(type(plain) is list, "a list")
    is_sound = {*map(type, plain)} == {float} and math.isfinite(sum(plain))
    return origin(plain if is_sound else map(item, plain))


def _read_array(plain: Any) -> Array:
    """From a number, or from nested lists of them."""
    if type(plain) is not list:
        return read_float(plain)
    rows = [_read_array(item) for item in plain]
    _expect(len(set(map(np.shape, rows))) <= 1, "rows of one length")
    return np.array(rows, np.float64)


def _checked(test: Callable[[Any], bool], wanted: str, then: _Reader | None = None) -> _Reader:
    def read(plain: Any) -> Any:
        if not test(plain):
            raise RecordError(f"expected {wanted}")
        return then(plain) if then else plain

    return read


@cache
def _reader(hint: Any) -> _Reader:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is float:
        return read_float
    if hint == Vector:
        return read_vector
    if hint == Array:
        return _read_array
    if hint == Single:
        return lambda plain: read_vector(plain, _WIRE_SINGLE)
    if hint in _SCALARS:
        return _checked(lambda plain: type(plain) is hint, hint.__name__)
    if origin is Literal:
        return _checked(lambda plain: plain in arguments, "one of " + ", ".join(arguments))
    if origin in (Union, UnionType):
        (present,) = (_reader(option) for option in arguments if option is not NoneType)
        return lambda plain: None if plain is None else present(plain)
    if origin in (tuple, list):
        item = _reader(arguments[0])
        if arguments[0] in (float, float | None):
            return partial(_read_floats, origin, item)
        return _checked(lambda p: type(p) is list, "a list", lambda p: origin(map(item, p)))
    if origin is dict:
        key, entry = map(_reader, arguments)
        return _checked(
            lambda p: type(p) is dict, "a table", lambda p: {key(k): entry(p[k]) for k in p}
        )
    if issubclass(hint, Variant):
        return partial(_read_variant, hint)
    return _record_reader(hint)


def _read_variant(base: type[Variant], plain: Any) -> Any:
    try:
        kind = base.named(plain["name"])
    except (KeyError, TypeError):
        raise RecordError(f"expected a known {base.__name__.lower()}") from None
    return _record_reader(cast(Any, kind))(plain)


@cache
def _record_reader(kind: Any) -> _Reader:
    hints = get_type_hints(kind)
    readers = [(field.name, _reader(hints[field.name])) for field in dataclasses.fields(kind)]

    def read(plain: Any) -> Any:
        _expect(type(plain) is dict, "a table")
        values = {}
        for name, reader in readers:
            if name in plain:
                try:
                    values[name] = reader(plain[name])
                except RecordError as error:
                    raise RecordError(f"{name}: {error}") from None
        try:
            return kind(**values)
        except (TypeError, ValueError) as error:
            raise RecordError(str(error)) from None

    return read


def prepare_readers(kinds: Iterable[type]) -> None:
    """Do now what the first reading of each kind would do."""
    for kind in kinds:
        _reader(cast(Any, kind))
