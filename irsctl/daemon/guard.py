"""Who may talk to the daemon: a token, and no web page but its own."""

import hmac
import ipaddress
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from irsctl.daemon.commands import RefusedError
from irsctl.daemon.supervisor import log


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(
        self, app: ASGIApp, bound_to: str, token: str | None, names: Iterable[str]
    ) -> None:
        self._app = app
        self._token = token.encode() if token else None
        self._public = not is_loopback(bound_to)
        own = (
            [bound_to, socket.gethostname(), f"{socket.gethostname()}.local"]
            if self._public
            else []
        )
        self._names = {name.lower() for name in (*names, *own)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        try:
            self._check(scope)
        except RefusedError as error:
            if scope["method"] == "POST":
                log.info("%s refused: %d %s", (scope["client"] or "?")[0], error.status, error)
            challenge = {"WWW-Authenticate": "Bearer"} if error.status == 401 else None
            await JSONResponse({"error": str(error)}, error.status, challenge)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _check(self, scope: Scope) -> None:
        headers = dict(scope["headers"])
        host = headers.get(b"host", b"").decode("latin-1").lower()
        if not self._is_ours(host):  # another site's name, rebound to this address
            raise RefusedError(403, "Host: the daemon does not go by this name. Add --allow-host.")
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        is_api = scope["path"].startswith("/v1")
        embedded = is_api and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        if embedded or origin not in ("", f"http://{host}", f"https://{host}"):
            raise RefusedError(403, "Origin: pages from elsewhere may not use the daemon.")
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        scope["trusted"] = not self._token or (
            scheme.lower() == b"bearer" and hmac.compare_digest(token.strip(), self._token)
        )
        if is_api and not scope["trusted"] and scope["path"] != "/v1/health":
            raise RefusedError(401, "Authorization: send the daemon's token as 'Bearer TOKEN'.")
        kind = headers.get(b"content-type", b"").partition(b";")[0].strip().lower()
        has_body = headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers
        if scope["method"] == "POST" and (kind or has_body) and kind != b"application/json":
            raise RefusedError(415, "Content-Type: send application/json.")

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return (
                name in self._names
                or is_loopback(name)
                or (self._public and bool(ipaddress.ip_address(name)))
            )
        except ValueError:
            return False
