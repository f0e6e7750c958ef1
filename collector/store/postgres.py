"""The PostgreSQL dialect, for several collectors on one database."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import psycopg
import psycopg.conninfo
import xxhash

from collector.store.database import Conflict, Database, Transaction
from collector.store.results import StoreUnavailable
from collector.store.schema import TABLES
from sketchtap_common.errors import Failure, UsageError
from sketchtap_common.secret import hide_passwords, read_secret

# A server that has vanished is noticed in about 15 s. The URL can override each of these.
_DEFAULTS = {
    "application_name": "sketchtap",
    "client_encoding": "utf8",
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 3,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}


class PostgreSQL(Database):
    driver_error = psycopg.Error
    begin_read = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
    # A collector that hangs or is cut off must not keep agents' rows locked from the others.
    begin_write = (
        "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on;"
        "SET LOCAL idle_in_transaction_session_timeout = '15s'; SET LOCAL lock_timeout = '20s'"
    )

    def __init__(self, url: str, read_only: bool) -> None:
        super().__init__()
        self.name = hide_passwords(url)
        if read_only:
            self.begin_write = self.begin_read
        try:
            given = psycopg.conninfo.conninfo_to_dict(url)
            # A bare @ or / in a password would pass its rest off as the host, and into messages.
            if "@" in f"{given.get('host')}{given.get('port')}{given.get('dbname')}":
                raise ValueError
        except (psycopg.Error, ValueError):
            raise UsageError(
                f"{self.name} is not a PostgreSQL URL: write postgresql://USER@HOST:PORT/DATABASE, "
                "with any special character percent-encoded"
            ) from None
        self._options: dict[str, Any] = _DEFAULTS | given
        if "password" not in given and (password := read_secret("database-password")):
            self._options["password"] = password

    @contextmanager
    def claim(self, job: str) -> Iterator[bool]:
        # The limit frees the job of a collector that hangs.
        begin = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '2min'"
        with self._transaction(begin) as tx:
            yield tx.row("SELECT pg_try_advisory_xact_lock(?)", _lock_key(job))[0]

    def tables(self, tx: Transaction) -> set[str]:
        found = tx.rows("SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema")
        return {name for (name,) in found}

    def create(self, tx: Transaction, statements: Sequence[str]) -> None:
        tx.execute("SELECT pg_advisory_xact_lock(?)", _lock_key("schema"))
        if not self.tables(tx):
            for statement in statements:
                tx.execute(re.sub(r"\bBLOB\b", "BYTEA", statement))
            # Snapshots are compressed already.
            tx.execute("ALTER TABLE payloads ALTER data SET STORAGE EXTERNAL")

    def size(self) -> int:
        sql = """SELECT pg_total_relation_size(oid) + (
                     SELECT COALESCE(SUM(pg_total_relation_size(relid)), 0)
                     FROM pg_partition_tree(oid) WHERE level > 0)
                 FROM pg_class WHERE relname IN ({}) AND pg_table_is_visible(oid)"""
        with self.read() as tx:
            return sum(int(size) for (size,) in tx.rows_among(sql, list(TABLES)))

    def release_space(self) -> None:
        """The server's autovacuum makes the room reusable."""

    def _connect(self) -> "_Connection":
        connection = psycopg.connect(**self._options, autocommit=True)
        # Every statement here is a short look-up. Rows come and go faster than the statistics,
        # and a plan made while a table was small would go on scanning it once it is large.
        connection.execute("SET enable_seqscan = off; SET jit = off")
        return _Connection(connection)

    def _explain(self, error: Exception) -> Exception:
        cause = hide_passwords(str(error).strip().partition("\n")[0])
        if isinstance(error, psycopg.errors.DeadlockDetected):
            return Conflict(f"{self.name} is busy: {cause}")
        if isinstance(error, psycopg.DataError):  # The fault of one row, so waiting is no use.
            return Failure(f"{self.name} refuses a value: {cause}; its encoding should be UTF8")
        remedy = "check the URL, the password, the role's rights and that the server is running"
        if isinstance(error, psycopg.errors.DiskFull):
            remedy = "free some disk space, or set max_size under [store]"
        return StoreUnavailable(f"cannot use {self.name}: {cause}; {remedy}")


class _Connection:
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._connection = connection

    def execute(self, sql: str, parameters: Sequence[object], /) -> Any:
        if not parameters:
            return self._connection.execute(sql, prepare=False)
        return self._connection.execute(sql.replace("?", "%s"), parameters, binary=True)

    def close(self) -> None:
        self._connection.close()


def _lock_key(name: str) -> int:
    return xxhash.xxh64_intdigest(f"sketchtap {name}".encode()) >> 1
