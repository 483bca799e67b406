"""Starts the service's parts, and stops them in order."""

import logging
import signal
import socket
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

import uvicorn

from adapter.db import open_store
from adapter.http.app import create_app
from adapter.http.auth_middleware import AuthSettings
from adapter.repository.opening import open_repository
from adapter.settings import Settings
from adapter.worker.process import WorkerProcess
from mapping.model.errors import InputError

if TYPE_CHECKING:
    from adapter.worker.loop import OnBatch

log = logging.getLogger(__name__)

CALLS_GRACE = 8


def listen(host: str, port: int) -> socket.socket:
    try:
        family, _, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        bound = socket.create_server(address, family=family, backlog=1_024)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or "not an address").partition(" (")[0]
        raise InputError(
            f"cannot listen on {host} port {port}: {cause}; choose another --port or --host"
        ) from None
    # asyncio turns Nagle's delay off only on a socket that states its protocol.
    return socket.socket(family, socket.SOCK_STREAM, protocol, bound.detach())


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def serve(
    settings: Settings,
    admission: AuthSettings,
    listener: socket.socket,
    *,
    role: str = "all",
    on_batch: "OnBatch | None" = None,
) -> None:
    """Returns after SIGTERM or Ctrl-C, once calls and writes in progress have ended."""
    with ExitStack() as stack:
        store = stack.enter_context(open_store(settings.database))
        repository = stack.enter_context(closing(open_repository(settings, store)))
        config = uvicorn.Config(
            create_app(repository, admission, health_only=role == "worker"),
            log_config=None,
            access_log=False,
            server_header=False,
            ws="none",
            timeout_graceful_shutdown=CALLS_GRACE,
        )
        server = uvicorn.Server(config)
        # Uvicorn raises the signal again when it has stopped, which would end us before the worker.
        for number in (signal.SIGINT, signal.SIGTERM):
            before = signal.signal(number, lambda *_: setattr(server, "should_exit", True))
            stack.callback(signal.signal, number, before)
        if role != "api":
            stack.enter_context(WorkerProcess(settings, on_batch))
        where = settings.source.url if settings.source else store.database.name
        log.info("listening on %s; the resources are kept in %s", url_of(listener), where)
        server.run([listener])
    log.info("stopped")
