import pytest

from tests.api.harness import running
from tests.store.databases import new_database


@pytest.fixture
def api(request, tmp_path):
    """On SQLite, unless the test is parametrized with another database."""
    with running(new_database(getattr(request, "param", "sqlite"), tmp_path)) as started:
        yield started
