"""A real PostgreSQL server on a free loopback port, with its files in a temporary folder."""

import atexit
import functools
import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg

from tests.support.needs import need


def _programs():
    """Debian keeps the server's programs off the PATH."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    found = [Path(path) for path in found if path]
    need(found, "PostgreSQL")
    return found[-1].resolve().parent


class Postgres:
    """`with Postgres() as server: url = server.database()`. `stop` and `start` keep the data."""

    def __init__(self, durable=False):
        """Without `durable` nothing is synced, which survives a killed server but no power cut."""
        self._options = [] if durable else ["-c", "fsync=off", "-c", "full_page_writes=off"]
        self._names = itertools.count()
        self._process = None
        self._user = {}
        if os.geteuid() == 0:  # The server refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def __enter__(self):
        self._bin = _programs()
        self.folder = Path(tempfile.mkdtemp(prefix="sketchtap-postgres-"))
        if self._user:
            os.chown(self.folder, self._user["user"], self._user["group"])
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        try:
            options = ["-U", "sketchtap", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
            command = [self._bin / "initdb", "-D", "data", *options]
            subprocess.run(command, cwd=self.folder, check=True, capture_output=True, **self._user)
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop(crash=True)
        shutil.rmtree(self.folder)

    def url(self, database):
        return f"postgresql://sketchtap@127.0.0.1:{self.port}/{database}"

    def database(self):
        """The URL of a new, empty database."""
        name = f"test{next(self._names)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def start(self):
        command = [self._bin / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(self.port)]
        command += ["-k", "", *self._options]
        log = self.folder / "log"
        with log.open("ab") as output:
            self._process = subprocess.Popen(
                command, cwd=self.folder, stdout=output, stderr=output, **self._user
            )
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                psycopg.connect(self.url("postgres"), connect_timeout=5).close()
                return
            except psycopg.OperationalError:
                time.sleep(0.05)
        raise RuntimeError(f"PostgreSQL did not start:\n{log.read_text()}")

    def stop(self, crash=False):
        """With `crash` the server writes nothing more, and recovers from its log at `start`."""
        if self._process:
            self._process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self._process.wait(120)
            self._process = None


@functools.cache
def shared_server():
    """One server for all tests that do not stop it. It ends with the process."""
    server = Postgres().__enter__()
    atexit.register(server.__exit__)
    return server
