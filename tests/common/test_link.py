import queue
import random
import socket

import pytest

from sketchtap_common.broker import Endpoint
from sketchtap_common.link import Down, Link
from tests.support.mqtt import running
from tests.support.processes import PATIENCE

CONNACK = b"\x20\x02\x00\x00"
REPLIES = {
    "nothing": b"",
    "a web server": b"HTTP/1.1 400 Bad Request\r\n\r\n" + b" " * 200,
    "a short CONNACK": b"\x20\x01\x00",
    "an unknown code": b"\x20\x02\x00\x63",
    "a short SUBACK": CONNACK + b"\x90\x00",
    "noise": CONNACK + random.Random(1).randbytes(5000),
}


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
@pytest.mark.parametrize("reply", REPLIES.values(), ids=REPLIES)
def test_a_server_that_is_no_broker_is_reported_and_tried_again(reply, protocol):
    events = queue.SimpleQueue()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        endpoint = Endpoint(*server.getsockname(), protocol=protocol)
        with running(Link(endpoint, ["topic"], events.put)) as link:
            with server.accept()[0] as connection:
                connection.recv(1000)
                connection.sendall(reply)
            event = events.get(timeout=PATIENCE)
            assert isinstance(event, Down)
            assert endpoint.url in event.reason
            assert not link.publish("topic", b"not queued")
            server.accept()[0].close()
            assert link.alive()
