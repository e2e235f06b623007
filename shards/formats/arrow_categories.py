"""Which of Arrow's columns are categories, and which of those have a declared order."""

from typing import Any


def categories_in(schema: Any) -> frozenset[str]:
    import pyarrow as pa

    return frozenset(field.name for field in schema if pa.types.is_dictionary(field.type))


def ordered_in(schema: Any) -> frozenset[str]:
    """Other dictionaries list their words as they first appeared, which means nothing."""
    import pyarrow as pa

    described = (schema.pandas_metadata or {}).get("columns", [])
    of_pandas = {c.get("field_name") for c in described if c.get("pandas_type") == "categorical"}
    from_r = b"r" in (schema.metadata or {})  # its dictionaries are factors

    def is_declared(field: Any) -> bool:
        is_enum = any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())  # of polars
        return bool(field.type.ordered or field.name in of_pandas or from_r or is_enum)

    return frozenset(f.name for f in schema if pa.types.is_dictionary(f.type) and is_declared(f))
