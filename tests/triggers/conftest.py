from tests.cli.conftest import prenota
from tests.server.fixtures import no_pauses, site

__all__ = ["no_pauses", "prenota", "site"]
