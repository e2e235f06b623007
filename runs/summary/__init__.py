"""A fit as its reader expects it: a table of estimates, as text, CSV or a page."""

from os import PathLike
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.runs.model import Model
from anylag.runs.result import Report
from anylag.runs.summary.contents import Contents, gather
from anylag.runs.summary.page import as_fragment, as_page
from anylag.runs.summary.text import as_csv, as_text


class FitSummary:
    """Prints as a table, and shows as one in a notebook."""

    def __init__(self, report: Report, model: Model) -> None:
        self._contents: Contents = gather(report, model)

    def __repr__(self) -> str:
        return as_text(self._contents)

    def _repr_html_(self) -> str:
        return as_fragment(self._contents)

    def as_csv(self) -> str:
        """A line for each term, with all digits."""
        return as_csv(self._contents)

    def as_html(self) -> str:
        """One page that needs no other file, and runs no script."""
        return as_page(self._contents)

    def save(self, path: str | PathLike[str]) -> None:
        """As CSV or HTML, by the name's ending."""
        writers = {".csv": self.as_csv, ".html": self.as_html, ".htm": self.as_html}
        if (write := writers.get(Path(path).suffix.lower())) is None:
            raise InputError(f"A summary is saved as .csv or .html, and {path} is neither.")
        try:
            write_atomically(Path(path), write().encode(), secret=self._contents.model.holds_words)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None
