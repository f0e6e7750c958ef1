"""The broker of a collector that is given none: amqtt on a thread, with the rules of our ACL.

Without users it trusts whoever can reach it, and the settings keep that to loopback.
"""

import asyncio
import contextlib
import hmac
import logging
import secrets
import socket
import threading
from concurrent.futures import Future
from typing import Any

from amqtt.broker import Broker
from amqtt.contexts import Action

from collector.embedded_settings import EmbeddedSettings
from sketchtap_common import topics
from sketchtap_common.broker import COLLECTOR_USER, Endpoint
from sketchtap_common.errors import Failure

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class EmbeddedBroker:
    endpoint: Endpoint
    """How the collector logs in. Set by `start`."""

    def __init__(self, settings: EmbeddedSettings) -> None:
        self._settings = settings
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        username = password = None
        if passwords := self._settings.users():
            username, password = COLLECTOR_USER, secrets.token_hex()
            passwords[username] = password
        listener = self._listen()
        host, port = listener.getsockname()[:2]
        self.endpoint = Endpoint(_LOOPBACK_OF.get(host, host), port, None, username, password)
        # amqtt logs tracebacks for what peers do every day, and CONNECT packets when debugging.
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        started: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(listener, passwords, started)),
            name="broker",
            daemon=True,
        )
        self._thread.start()
        started.result()

    def stop(self) -> None:
        if self._thread and self.alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join(10)

    def alive(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def _listen(self) -> socket.socket:
        host, port = self._settings.address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            return socket.create_server((host, port), family=family)
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0]
            raise Failure(
                f"the embedded broker cannot listen on {self._settings.listen}: {cause}; to use a "
                "broker that runs already pass --broker, or set listen under [embedded_broker]"
            ) from None

    async def _serve(
        self, listener: socket.socket, passwords: dict[str, str] | None, started: Future[None]
    ) -> None:
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        self._loop.set_exception_handler(lambda *_: None)  # peers' faults, as in `start`
        try:
            broker = _GuardedBroker(listener, passwords)
            await broker.start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(None)
        await self._stopping.wait()
        broker.hang_up()


class _GuardedBroker(Broker):  # type: ignore[misc]
    """amqtt's plugins cannot check wills or retained messages, so its methods are overridden.

    They are private, which is why the dependency is held to one minor version.
    """

    def __init__(self, listener: socket.socket, passwords: dict[str, str] | None) -> None:
        super().__init__({"listeners": {"default": {"type": "tcp", "bind": "0"}}, "plugins": {}})
        self._listener, self._passwords = listener, passwords
        self._writers: set[asyncio.StreamWriter] = set()

    async def _create_server_instance(self, name: str, *_: Any) -> asyncio.Server:
        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self._writers.add(writer)
            # amqtt does not enforce the keepalive, so TCP must find peers that lost power.
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
                try:
                    await self.stream_connected(reader, writer, name)
                finally:
                    self._writers.discard(writer)

        self._server = await asyncio.start_server(serve, sock=self._listener)
        return self._server

    def hang_up(self) -> None:
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    async def _handle_client_session(
        self, reader: Any, writer: Any, session: Any, handler: Any, *rest: Any
    ) -> None:
        # amqtt would keep a refused client's session for ever.
        if await self._authenticate(session, None):
            session.clean_session = True  # or it would queue for absent clients without bound
            await super()._handle_client_session(reader, writer, session, handler, *rest)
        else:
            handler.attach(session, reader, writer)
            await handler.mqtt_connack_authorize(False)

    async def _authenticate(self, session: Any, _: Any) -> bool:
        if self._passwords is None:
            return True
        expected = self._passwords.get(session.username)
        given = (session.password or "").encode()
        if not expected or not hmac.compare_digest(expected.encode(), given):
            return False
        return not session.will_flag or self._allows(session, session.will_topic, Action.PUBLISH)

    async def _topic_filtering(self, session: Any, topic: str, action: Any) -> bool:
        return self._allows(session, topic, action)

    def _allows(self, session: Any, topic: str, action: Any) -> bool:
        user = session.username
        if self._passwords is None or user == COLLECTOR_USER:
            return True
        own = topics.of("snapshot" if action == Action.PUBLISH else "ack", user)
        return topic in (own, topics.of("status", user))

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        # amqtt also calls this for a new client with the subscriptions of all the others.
        if any(each is session for each, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)
