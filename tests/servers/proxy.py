"""A loopback HTTP server whose answers a test decides, usually by asking a real server."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

AUTHORITIES = httpx.create_ssl_context()
"""Loaded once: each new client would take as long as a test to load its own."""
_PER_HOP = {"host", "connection", "content-length", "content-encoding", "transfer-encoding"}


@contextmanager
def serving(answer, tls=None):
    """Yields a base URL. `answer` turns a request into a response; None drops the connection."""

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = httpx.Request(
                self.command, origin + self.path, headers=_kept(self.headers), content=body
            )
            if (response := answer(request)) is None:
                return
            self.send_response(response.status_code)
            for name, value in _kept(response.headers).items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(response.content)))
            with suppress(ConnectionError):  # the caller was killed, or has given up
                self.end_headers()
                self.wfile.write(response.content)

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = handle_any

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        origin = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"{origin}/fhir"
        finally:
            server.shutdown()
            thread.join()


@contextmanager
def proxy(url, meddle):
    """`meddle(request, forward)` answers each request; `forward()` asks the real server."""
    real = httpx.URL(url)
    with httpx.Client(timeout=120, verify=AUTHORITIES) as http:

        def answer(request):
            def forward(**changed):
                sent = {"headers": _kept(request.headers), "content": request.content} | changed
                return http.request(request.method, request.url.copy_with(port=real.port), **sent)

            return meddle(request, forward)

        with serving(answer) as proxied:
            yield proxied


def is_write(request):
    return request.method != "GET"


def outcome(status, text):
    issue = {"severity": "error", "code": "processing", "diagnostics": text}
    return httpx.Response(status, json={"resourceType": "OperationOutcome", "issue": [issue]})


def body(request):
    return json.loads(request.content)


def _kept(headers):
    return {name: value for name, value in headers.items() if name.lower() not in _PER_HOP}
