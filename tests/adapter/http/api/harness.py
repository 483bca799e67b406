"""The API in this process, with batches run when a test asks for one."""

from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from fastapi.testclient import TestClient

from adapter.cli.serving import open_repository
from adapter.db import open_store
from adapter.http.app import create_app
from adapter.http.auth_middleware import AuthSettings
from adapter.http.signing_key import issue_token
from adapter.settings import Settings
from tests.mapping.fhir.builders import NOW, bundle, policy

KEY = b"a key for tests, and for nothing else" * 2


def bearer(scope="system/*.cruds", **claims):
    return {"Authorization": f"Bearer {issue_token(KEY, scope, **claims)}"}


def as_patient(patient="p1"):
    return bearer("patient/*.cruds", patient=patient, subject=f"Patient/{patient}")


def complaint(response):
    """The status of a refusal, and the element that it names."""
    assert response.headers["content-type"] == "application/fhir+json"
    (issue,) = response.json()["issue"]
    return response.status_code, *issue.get("expression", ())


@dataclass
class Api:
    http: TestClient
    settings: Settings
    scope: object
    stack: ExitStack
    _batching: object = None

    def load(self, resources):
        response = self.http.post("/fhir", json=bundle(resources))
        assert response.status_code == 200, response.text

    def read(self, key):
        return self.http.get(f"/fhir/{key}").raise_for_status().json()

    def search(self, query, **options):
        found = self.http.get(f"/fhir/{query}", **options).raise_for_status().json()
        return [entry["resource"] for entry in found.get("entry", ())]

    def ids(self, query, **options):
        return [resource["id"] for resource in self.search(query, **options)]

    @property
    def batching(self):
        from adapter.worker.batching import Batching

        if self._batching is None:
            self.lease = self.stack.enter_context(self.scope.store.lease(self.scope.key))
            self._batching = Batching(self.settings, self.scope, self.lease, self.stack)
        return self._batching

    @property
    def record(self):
        return self.batching.repository

    def batch(self):
        from adapter.batch.run import run_batch

        settings = self.settings
        if settings.ehr or settings.rollout:
            return self.batching.run().report
        return run_batch(self.record, settings.policy, NOW, tag=settings.selection.tag).report

    def end_batch(self, summary=None):
        """A batch that is kept with its report, as the worker keeps one."""
        report, batches = self.batch(), self.scope.batches
        batches.ask("api")
        batches.end(self.lease, batches.start(self.lease), summary or {}, report)
        return report


@contextmanager
def running(database, auth=None, **settings):
    settings = Settings(str(database), **{"policy": policy(), "fixed_now": NOW} | settings)
    with ExitStack() as stack:
        store = stack.enter_context(open_store(settings.database))
        repository = stack.enter_context(closing(open_repository(settings, store)))
        app = create_app(repository, auth or AuthSettings(KEY, rate_limit=1e6))
        http = stack.enter_context(TestClient(app, headers=bearer()))
        yield Api(http, settings, repository.scope, stack)
