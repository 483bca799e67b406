import pytest

from tests.api.conftest import api
from tests.server.fixtures import site
from tests.service.conftest import serve
from tests.web.visitor import hospital, signed_in

__all__ = ["api", "serve", "site"]


@pytest.fixture
def clerk(api):
    api.load(hospital())
    return signed_in(api)


@pytest.fixture
def anna(api, clerk):
    return signed_in(api, "p1")


@pytest.fixture
def niccolo(api, clerk):
    return signed_in(api, "p2")
