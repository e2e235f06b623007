from itertools import count

import pytest

from anylag.shards import (
    read_table,
)


@pytest.fixture
def table(tmp_path):
    names = count()

    def read(text):
        (path := tmp_path / f"file{next(names)}").write_text(text)
        return read_table(path)

    return read
