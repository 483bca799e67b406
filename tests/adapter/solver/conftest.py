import pytest

from adapter.solver import solving


class InProcess:
    """Workers that run in the test's process, where its patches apply, and keep what they get."""

    size = 1

    def __init__(self):
        self.tasks = []

    def start(self, count):
        pass

    def run(self, function, arguments, report, deadline):
        self.tasks.append(arguments)
        function(*arguments, report)
        return True


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr(solving, "LOCAL", workers := InProcess())
    return workers
