"""The benchmarks' PostgreSQL server, for tests."""

import atexit
import functools

from benchmarks import postgres
from tests.support.needs import need


class Postgres(postgres.Postgres):
    def __enter__(self):
        need(postgres.programs(), "PostgreSQL")
        return super().__enter__()


@functools.cache
def shared_server():
    """One server for all tests that do not stop it. It ends with the process."""
    server = Postgres().__enter__()
    atexit.register(server.__exit__)
    return server
