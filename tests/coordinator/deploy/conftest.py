from contextlib import ExitStack

import pytest

from tests.coordinator.deploy.harness import Site


@pytest.fixture
def site(tmp_path):
    with ExitStack() as cleanup:
        yield Site(tmp_path, cleanup)
