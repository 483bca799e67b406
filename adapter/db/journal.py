"""The write-ahead journal: what a writer is about to send, kept until the outcome is known."""

import json
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, delete, insert, select, update

from adapter.db.database import Database, encode
from adapter.db.schema import intents


@dataclass(frozen=True, slots=True)
class Intent:
    id: str
    body: dict[str, Any]
    age: float = 0
    """Seconds since it was recorded, on the database's clock."""


class Journal:
    """A lease's journal. Each write raises `LeaseError` once that lease is lost."""

    def __init__(
        self,
        database: Database,
        scope: str,
        fenced: Callable[[], AbstractContextManager[Connection]],
    ) -> None:
        self._database = database
        self._scope = scope
        self._fenced = fenced

    def record(self, body: dict[str, Any]) -> Intent:
        """Call this just before sending. The intent is on disk when it returns."""
        intent = Intent(uuid.uuid4().hex, body)
        with self._fenced() as connection:
            connection.execute(
                insert(intents).values(
                    scope=self._scope,
                    id=intent.id,
                    recorded_at=self._database.now,
                    body=encode(body),
                )
            )
        return intent

    def amend(self, intent: Intent) -> None:
        """Stores the intent's body as it is now. Its age starts again."""
        with self._fenced() as connection:
            connection.execute(
                update(intents)
                .where(intents.c.scope == self._scope, intents.c.id == intent.id)
                .values(recorded_at=self._database.now, body=encode(intent.body))
            )

    def settle(self, intent: Intent) -> None:
        """Forget an intent whose outcome is known."""
        with self._fenced() as connection:
            connection.execute(
                delete(intents).where(intents.c.scope == self._scope, intents.c.id == intent.id)
            )

    def pending(self) -> list[Intent]:
        """Returns the unsettled intents of this holder and of earlier ones, oldest first."""
        with self._database.reading() as connection:
            rows = connection.execute(
                select(intents.c.id, intents.c.body, self._database.now - intents.c.recorded_at)
                .where(intents.c.scope == self._scope)
                .order_by(intents.c.recorded_at, intents.c.id)
            )
            return [Intent(key, json.loads(body), age / 1000) for key, body, age in rows]
