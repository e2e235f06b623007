"""Making and saving Matplotlib figures, which need the plot extra."""

from pathlib import Path
from typing import TYPE_CHECKING

from anylag.common.errors import InputError
from anylag.common.escaping import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Pictures need the plot extra, or: pip install matplotlib") from None
    return Figure(figsize=(width, height), layout="constrained")


def label(text: str) -> str:
    """Users' names are not TeX."""
    return plain(text).replace("$", r"\$")


def save_figure(figure: "Figure", path: Path) -> None:
    try:
        figure.savefig(path, dpi=120)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {error}.") from None
