from tests.server.fixtures import no_pauses, site
from tests.solver.conftest import in_process

__all__ = ["in_process", "no_pauses", "site"]
