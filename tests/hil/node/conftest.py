from contextlib import ExitStack

import pytest

from tests.hil.node.hosts import Lab


@pytest.fixture
def lab(tmp_path):
    with ExitStack() as running:
        yield Lab(tmp_path / "lab", running)
