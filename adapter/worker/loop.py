"""The worker's main loop. It waits for the lease, and runs batches for as long as it holds it."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import UTC
from queue import Empty, SimpleQueue

from apscheduler.schedulers.background import BackgroundScheduler

from adapter import stopping
from adapter.batch.rounds import Batch
from adapter.db import Lease, open_store
from adapter.db.scope import Scope
from adapter.logs import describe
from adapter.messages.messenger import messaging
from adapter.operations import confirm_cancellations
from adapter.operations.agendas import publishing_lease, roll_forward
from adapter.repository.opening import open_repository
from adapter.settings import Settings
from adapter.worker import retention, subscriptions
from adapter.worker.batching import Batching
from adapter.worker.triggers import trigger_watch
from mapping.fhir import Json
from mapping.intake.agendas import agenda_in
from mapping.model.errors import LeaseError, ServerError, StoreError
from mapping.rest.search import Query

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.2
"""Seconds between checks of the database, where other processes ask for batches and polls."""
STANDBY_SECONDS = 1.0
POLL_AT_MOST_EVERY = 1.0
RENEW_EVERY = 300
TRIM_EVERY = 3_600
LONGEST_BACKOFF = 60

OnBatch = Callable[[int, Batch], None]


def work(settings: Settings, on_batch: OnBatch | None = None) -> None:
    """Runs until `stopping.Stop` is raised."""
    with open_store(settings.database) as store, messaging(settings, store):
        scope = settings.scope(store)
        waiting = False
        while True:
            stopping.check()
            try:
                if lease := store.try_lease(scope.key, seconds=settings.lease_seconds):
                    waiting = False
                    log.info("this worker holds the lease")
                    with lease, ExitStack() as stack:
                        _LeaseHolder(settings, scope, lease, stack, on_batch).run()
                elif not waiting:
                    waiting = True
                    log.info("standing by: %s holds the lease", store.holder(scope.key))
            except (LeaseError, StoreError, ServerError) as error:
                log.warning("%s", describe(error))
            time.sleep(STANDBY_SECONDS)


class _LeaseHolder:
    """Runs batches under one lease. It keeps nothing from an earlier one, and reads all again."""

    def __init__(
        self,
        settings: Settings,
        scope: Scope,
        lease: Lease,
        stack: ExitStack,
        on_batch: OnBatch | None,
    ) -> None:
        self._settings = settings
        self._scope = scope
        self._lease = lease
        self._on_batch = on_batch
        self._batching = Batching(settings, scope, lease, stack)
        self._client, self._repository = self._batching.client, self._batching.repository
        self._triggers = trigger_watch(settings, scope, lease, self._client)
        self._due: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self._flags: set[str] = set()
        """The flags that were taken from the database and not yet acted on."""
        self._next_poll = 0.0
        self._failures = 0
        self._retry_at: float | None = None
        self._subscribed = False
        self._scheduler = BackgroundScheduler(timezone=UTC)
        self._scheduler.start()
        stack.callback(self._scheduler.shutdown, wait=False)

    def run(self) -> None:
        settings, batches = self._settings, self._scope.batches
        self._every(settings.interval, lambda: batches.ask("timer"))
        self._every(settings.sweep_interval, self._repository.sweep_soon)
        self._every(RENEW_EVERY, self._subscribe)
        self._every(TRIM_EVERY, self._trim)
        self._every(TRIM_EVERY, self._roll_agendas)
        batches.ask("start")
        self._due.put(self._roll_agendas)
        self._due.put(self._trim)
        while not self._lease.lost:
            stopping.check()
            if (number := batches.start(self._lease)) is not None:
                self._batch(number)
            self._poll()
            self._run_due_jobs()
        raise LeaseError("another worker has taken the lease")

    def _every(self, seconds: float, job: Callable[[], object]) -> None:
        """The scheduler only queues the job, so one that is due during a batch is not lost."""
        self._scheduler.add_job(
            self._due.put, "interval", [job], seconds=seconds, misfire_grace_time=None
        )

    def _run_due_jobs(self) -> None:
        try:
            jobs = [self._due.get(timeout=IDLE_SECONDS)]
        except Empty:
            return
        jobs += [self._due.get() for _ in range(self._due.qsize())]
        for job in dict.fromkeys(jobs):
            job()

    def _batch(self, number: int) -> None:
        settings, began = self._settings, time.monotonic()
        if not self._subscribed:
            self._subscribe()
        self._flags |= self._scope.state.take_flags(self._lease)
        consents = set(filter(confirm_cancellations.is_consent, self._flags))
        try:
            raised = self._triggers and self._triggers.before_batch(settings.now())
            batch = self._batching.run(confirm_cancellations.confirmed(self._scope, consents))
        except LeaseError:
            raise
        except Exception as error:
            self._fail(number, error, round(time.monotonic() - began, 3))
            return
        self._failures, self._retry_at = 0, None
        self._flags -= consents
        if raised:
            raised.add_to(batch.report)
        summary = {"seconds": round(time.monotonic() - began, 3), **_counts(batch.report)}
        self._scope.batches.end(self._lease, number, summary, batch.report)
        message = "batch %d booked %d requests; %d wait"
        fields = {"fields": {"batch": number, **summary}}
        log.info(message, number, summary["booked"], summary["waiting"], extra=fields)
        if raised and raised.failure:
            log.warning("%s", raised.failure)
        if held := summary["unconfirmed"]:
            log.warning("batch %d held back %d cancellations for an operator", number, held)
        if self._on_batch:
            self._on_batch(number, batch)

    def _fail(self, number: int, error: Exception, seconds: float) -> None:
        log.error("batch %d failed: %s", number, describe(error))
        self._retry_at = time.monotonic() + min(2**self._failures, LONGEST_BACKOFF)
        self._failures = min(self._failures + 1, 10)
        summary = {"seconds": seconds, "error": describe(error)}
        self._scope.batches.end(self._lease, number, summary, None)

    def _poll(self) -> None:
        now = time.monotonic()
        if self._retry_at is not None:
            if now >= self._retry_at:
                self._scope.batches.ask("retry")
            return
        changed: set[str] = set()
        if now >= self._next_poll:
            self._flags |= self._scope.state.take_flags(self._lease)
            changed = {flag for flag in self._flags if not confirm_cancellations.is_consent(flag)}
            self._flags -= changed
        try:
            # Asking the database is cheap. A server is asked only when it has notified us.
            may_be_new = not self._client or "Observation" in changed
            raised = may_be_new and self._triggers and self._triggers.poll(self._settings.now())
            if self._repository.watch(changed) or raised:
                self._scope.batches.ask("stat")
        except ServerError as error:
            # It may have been a `stat` request that we failed to read.
            log.warning("could not poll: %s", describe(error))
            self._retry_at = now
        if changed:
            self._next_poll = time.monotonic() + POLL_AT_MOST_EVERY

    def _subscribe(self) -> None:
        if self._client and self._settings.hook_url:
            try:
                subscriptions.renew(self._client, self._settings, self._settings.hook_url)
            except ServerError as error:
                log.warning("no notifications for now, only polling: %s", error)
                if error.status is None or error.status >= 429:
                    return
        self._subscribed = True

    def _roll_agendas(self) -> None:
        with self._scope.resources.viewing() as view:
            rows = view.get([f"Schedule/{id}" for id in view.ids(Query("Schedule"))]).values()
        schedules = [row.resource for row in rows if agenda_in(row.resource)[0]]
        if not schedules or self._settings.ehr or self._settings.is_read_only:
            return
        try:
            with (
                publishing_lease(self._scope, 0),
                closing(open_repository(self._settings, self._scope.store)) as records,
            ):
                if roll_forward(records, schedules, self._settings.now()):
                    self._scope.batches.ask("timer")
        except (ServerError, LeaseError) as error:
            log.warning("the agendas will be published later: %s", describe(error))

    def _trim(self) -> None:
        retention.trim(self._scope, self._lease, self._settings, self._scope.now())


def _counts(report: Json) -> Json:
    listed = ("booked", "waiting", "skipped", "cancelled", "offered", "unconfirmed", "to_review")
    counts = {name: len(report[name]) for name in listed}
    return counts | {"gap": report["cost"] - report["bound"]}
