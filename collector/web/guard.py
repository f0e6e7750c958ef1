"""Decides who is let in, before any route runs, and marks every response as not to be embedded.

With a token, everything that holds data needs it. Without one the server is on loopback, where the
danger is a web page in the user's own browser: by DNS rebinding it could read answers, which the
Host check stops, and by a plain cross-site request it could run queries blind.
"""

import hashlib
import hmac
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from collector.web.settings import is_loopback
from sketchtap_common.http_access import TOKEN_VARIABLE

_OPEN_PATHS = ("/", "/healthz")
_OPEN_FOLDER = "/static/"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._digest = None if token is None else _digest(token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_open = scope["path"] in _OPEN_PATHS or scope["path"].startswith(_OPEN_FOLDER)

        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers["Cache-Control"] = "no-cache" if is_open else "no-store"
            await send(message)

        refusal = self._refusal(Headers(scope=scope), is_open)
        await (refusal or self._app)(scope, receive, send_marked)

    def _refusal(self, headers: Headers, is_open: bool) -> Response | None:
        if self._digest is None:
            return _refusal_without_token(headers, is_open)
        scheme, _, offered = headers.get("authorization", "").partition(" ")
        # Comparing digests hides the token's length too.
        matches = hmac.compare_digest(_digest(offered.strip()), self._digest)
        if is_open or (matches and scheme.lower() == "bearer"):
            return None
        message = "the token is missing or wrong: send it as `Authorization: Bearer TOKEN`"
        return JSONResponse({"error": message}, 401, {"WWW-Authenticate": "Bearer"})


def _refusal_without_token(headers: Headers, is_open: bool) -> Response | None:
    if not _names_loopback(headers.get("host", "localhost")):
        message = (
            "this collector has no token, so it answers only as localhost or 127.0.0.1: "
            f"use that name, or give it a token (http.token_file or {TOKEN_VARIABLE})"
        )
    elif not is_open and headers.get("sec-fetch-site") in ("cross-site", "same-site"):
        message = "requests from another site's page are refused: open this address directly"
    else:
        return None
    return JSONResponse({"error": message}, 403)


def _names_loopback(host: str) -> bool:
    try:
        return "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
