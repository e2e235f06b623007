import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("ANYLAG_DATA")
    if not folder:
        pytest.skip("set ANYLAG_DATA to the folder of public data sets (docs/development.md)")
    return Path(folder)
