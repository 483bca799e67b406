from tests.repair.conftest import hospital

__all__ = ["hospital"]
