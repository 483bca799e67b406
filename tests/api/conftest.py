import pytest

from tests.api.harness import running


@pytest.fixture
def api(tmp_path):
    with running(tmp_path / "prenota.db") as started:
        yield started
