import pytest

import pbranch
from tests.remotes.stores import new_pair, s3_server, store  # noqa: F401


@pytest.fixture(params=["hub.db", "hub/"])
def hub(request, tmp_path):
    """The place of a remote: a file, or a folder."""
    return f"{tmp_path}/{request.param}"


@pytest.fixture
def lin(ada, hub, tmp_path):
    """A clone of what the test file's own fixture `ada` has put at the hub."""
    with pbranch.clone(hub, tmp_path / "lin.db") as db:
        yield db
