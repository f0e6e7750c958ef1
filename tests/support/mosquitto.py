"""A real Mosquitto on a free loopback port. It keeps nothing across a restart."""

import getpass

from tests.support.needs import need_program
from tests.support.processes import Process, free_port


class Mosquitto(Process):
    """`with Mosquitto(tmp_path, "max_packet_size 9000") as broker:` then use `broker.url`.

    `config` replaces the anonymous listener, and `prefix` is a command such as `ip netns exec NS`.
    """

    def __init__(self, directory, *lines, host="127.0.0.1", port=None, config=None, prefix=()):
        self.port = port or free_port()
        self.url = f"mqtt://{host}:{self.port}"
        self._starts = 0
        if config is None:
            config = f"listener {self.port} {host}\nallow_anonymous true\nset_tcp_nodelay true"
        path = directory / f"mosquitto-{self.port}.conf"
        # Started by root, it would become a user that cannot read the test's files.
        path.write_text("\n".join([f"user {getpass.getuser()}", config, *lines, ""]))
        super().__init__(*prefix, need_program("mosquitto"), "-c", path)

    def start(self):
        self._starts += 1
        return super().start()

    def ready(self):
        return self.log.count(" running\n") >= self._starts
