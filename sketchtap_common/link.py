"""One MQTT connection that mends itself, and says why when it cannot.

Only the link's own thread touches paho, and each connection has a new client and a clean session.
So nothing is queued while offline and nothing is resent behind the owner's back: what must arrive
is the owner's to repeat. Callbacks run on that thread, and must not block.
"""

import contextlib
import logging
import os
import random
import selectors
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from sketchtap_common.broker import Endpoint

_log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 10.0
_CONNECT_TIMEOUT = 15.0
# Longer than name lookup, connecting and the TLS handshake together.
_STALL = 120.0
_REMIND = 600.0
_FAREWELL = 1.0
_TICK = 1.0
_CHECK = "check the port, mqtt:// against mqtts://, the protocol and the client certificate"

Receipt = Callable[[str | None], None]
"""Called on the link's thread when the broker answers: with None, or with why it refused."""


@dataclass(frozen=True)
class Up:
    """Connected and subscribed."""

    connection: int
    max_packet: int | None


@dataclass(frozen=True)
class Down:
    reason: str


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retained: bool


Event = Up | Down | Message


@dataclass(frozen=True)
class _Outgoing:
    topic: str
    payload: bytes
    retain: bool
    receipt: Receipt | None


class _Client(Client):
    """Reads ahead. paho makes five system calls a message, and beside a busy thread each costs a
    wait for the interpreter's lock."""

    ahead = memoryview(b"")

    def _sock_recv(self, bufsize: int) -> bytes:
        # Also more than a TLS record, so none is left half read where a selector cannot see it.
        data = self.ahead or memoryview(super()._sock_recv(256 << 10))
        self.ahead = data[bufsize:]
        return bytes(data[:bufsize])


class Link:
    """`will` gives the topic and payload for a connection's number."""

    def __init__(
        self,
        endpoint: Endpoint,
        filters: Sequence[str],
        on_event: Callable[[Event], None],
        will: Callable[[int], tuple[str, bytes]] | None = None,
    ) -> None:
        self._endpoint, self._filters, self._on_event, self._will = (
            endpoint,
            filters,
            on_event,
            will,
        )
        # Whoever knows a client's id can evict it. 23 characters is all that a broker must accept.
        self._client_id = "sketchtap" + os.urandom(7).hex()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._stopping = threading.Event()
        self._beat = time.monotonic()
        self._outbox: deque[_Outgoing] | None = None
        self._receipts: dict[int, Receipt] = {}
        self._connection = 0
        self._max_packet: int | None = None
        self._fault: str | None = None
        self._complaint = ("", 0.0)

    def start(self) -> None:
        self._bell, self._rope = socket.socketpair()
        self._rope.setblocking(False)
        self._thread.start()

    def stop(self) -> None:
        """Send what is waiting, if that is quick, and disconnect."""
        self._stopping.set()
        if self._thread.is_alive():
            self._ring()
            self._thread.join(2 * _FAREWELL)

    def alive(self) -> bool:
        return self._thread.is_alive() and time.monotonic() - self._beat < _STALL

    def up(self) -> bool:
        return self._outbox is not None

    def publish(
        self, topic: str, payload: bytes, receipt: Receipt | None = None, retain: bool = False
    ) -> bool:
        """Never blocks; False while down. QoS is 1 if retained or with a `receipt`, else 0."""
        outbox = self._outbox
        if outbox is None:
            return False
        outbox.append(_Outgoing(topic, payload, retain, receipt))
        self._ring()
        return True

    def _ring(self) -> None:
        with contextlib.suppress(OSError):
            self._rope.send(b"!")

    def _run(self) -> None:
        pause = _FIRST_PAUSE
        with self._bell, self._rope:
            while not self._stopping.is_set():
                began = self._beat = time.monotonic()
                reason = self._connect_and_serve()
                was_up, self._outbox = self.up(), None
                if self._stopping.is_set():
                    return
                self._complain(reason)
                self._on_event(Down(reason))
                if was_up and time.monotonic() - began > pause:
                    pause = _FIRST_PAUSE
                # At random, so that a fleet does not storm a broker that has just come back.
                self._stopping.wait(random.uniform(pause / 2, pause))
                pause = min(2 * pause, _LONGEST_PAUSE)

    def _complain(self, reason: str) -> None:
        if reason != self._complaint[0] or time.monotonic() - self._complaint[1] > _REMIND:
            _log.warning("%s; trying again", reason)
            self._complaint = (reason, time.monotonic())

    def _connect_and_serve(self) -> str:
        """Returns why the connection failed or ended."""
        endpoint = self._endpoint
        self._connection += 1
        self._fault = None
        self._receipts.clear()
        client = self._new_client()
        try:
            client.connect(endpoint.host, endpoint.port, endpoint.keepalive)
        except OSError as error:
            return f"cannot reach the broker at {endpoint.url}: {_explain(error)}"
        sock = client.socket()
        try:
            if isinstance(sock, socket.socket):  # None if the broker has hung up already
                with sock:
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._serve(client, sock)
        except Exception as error:  # paho raises many kinds on bytes that are not MQTT
            return f"the connection to {endpoint.url} failed ({error!r}): {_CHECK}"
        if self.up():
            return f"lost the broker at {endpoint.url}"
        fault = self._fault or f"did not accept the connection: {_CHECK}"
        return f"the broker at {endpoint.url} {fault}"

    def _new_client(self) -> _Client:
        endpoint = self._endpoint
        client = _Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=MQTTv5 if endpoint.protocol == "5" else MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = _CONNECT_TIMEOUT
        if endpoint.tls:
            client.tls_set_context(endpoint.tls)
        if endpoint.username:
            client.username_pw_set(endpoint.username, endpoint.password)
        if self._will:
            client.will_set(*self._will(self._connection), qos=1, retain=True)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        return client

    def _serve(self, client: _Client, sock: socket.socket) -> None:
        # paho's own loop fails on descriptors above 1,023, which an embedded broker can reach.
        deadline = time.monotonic() + _CONNECT_TIMEOUT
        leaving = False
        with selectors.DefaultSelector() as selector:
            selector.register(self._bell, selectors.EVENT_READ)
            selector.register(sock, selectors.EVENT_READ)
            while True:
                self._beat = time.monotonic()
                if self._stopping.is_set() and not leaving:
                    leaving, deadline = True, self._beat + _FAREWELL
                self._hand_over(client)
                if leaving and not self._receipts and client.is_connected():
                    client.disconnect()
                client.loop_write()
                client.loop_misc()
                overdue = self._beat > deadline and (leaving or not self.up())
                if overdue or self._fault or not client.socket():
                    return
                writing = selectors.EVENT_WRITE if client.want_write() else 0
                selector.modify(sock, selectors.EVENT_READ | writing)
                for key, _ in selector.select(_TICK):
                    if key.fileobj is self._bell:
                        self._bell.recv(4096)
                client.loop_read()
                while client.ahead and client.socket():
                    client.loop_read()

    def _hand_over(self, client: Client) -> None:
        while self._outbox:
            out = self._outbox.popleft()
            qos = 1 if out.receipt or out.retain else 0
            mid = client.publish(out.topic, out.payload, qos, out.retain).mid
            if qos:
                self._receipts[mid] = out.receipt or (lambda _: None)

    def _on_connect(self, client: Client, _: Any, __: Any, code: ReasonCode, offer: Any) -> None:
        if not code.is_failure:
            self._max_packet = getattr(offer, "MaximumPacketSize", None)
            client.subscribe([(each, 1) for each in self._filters])
        elif code == "Unsupported protocol version":
            self._fault = f"does not speak MQTT {self._endpoint.protocol}: change protocol"
        else:
            self._fault = (
                f"refused the login ({code}): check username, the password and the certificate"
            )

    def _on_subscribe(
        self, _: Client, __: Any, ___: int, codes: list[ReasonCode], *rest: Any
    ) -> None:
        for each, code in zip(self._filters, codes, strict=False):
            if code.is_failure:
                self._fault = f"refused a subscription to {each}: check the login and the ACL"
                return
        _log.info("connected to the broker at %s", self._endpoint.url)
        self._complaint = ("", 0.0)
        self._outbox = deque()
        self._on_event(Up(self._connection, self._max_packet))

    def _on_publish(self, _: Client, __: Any, mid: int, code: ReasonCode, *rest: Any) -> None:
        if receipt := self._receipts.pop(mid, None):
            receipt(str(code) if code.is_failure else None)

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        self._on_event(Message(topic, bytes(message.payload), bool(message.retain)))


def _explain(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); check ca_file, "
            "the host name in the url and this machine's clock"
        )
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); {_CHECK}"
    if isinstance(error, ConnectionResetError | BrokenPipeError):
        return f"it hung up; {_CHECK}"
    return f"{error.strerror or error}; check the url and that the broker runs"
