"""Makes the tables of `schema.sql` in an empty database, and refuses any it does not know."""

import re
from importlib import resources

from collector.store.database import Database, Transaction
from sketchtap_common.errors import Failure

VERSION = 1
TABLES = {
    "sketchtap": ("name",),
    "pieces": ("agent", "start_ms", "id"),
    "payloads": ("agent", "start_ms", "id"),
    "runs": ("agent", "stream", "last_seq"),
    "spans": ("agent", "iface", "expired", "end_ms"),
    "origins": ("agent", "iface"),
    "agents": ("agent",),
    "alerts": ("name",),
}
"""Every table, with its key, which is also its leading columns."""


def prepare(database: Database, read_only: bool) -> None:
    with database.read() as tx:
        empty = not database.tables(tx)
    if empty and not read_only:
        script = resources.files(__package__).joinpath("schema.sql").read_text("utf-8")
        statements = re.sub("--.*", "", script).split(";")[:-1]
        statements.append(f"INSERT INTO sketchtap VALUES ('version', '{VERSION}')")
        with database.write() as tx:
            database.create(tx, statements)
    with database.read() as tx:
        tables = database.tables(tx)
        version = fact(tx, "version") if "sketchtap" in tables else None
    if not tables:
        raise Failure(f"{database.name} is empty: name a database that a collector has used")
    if version is None:
        raise Failure(
            f"{database.name} belongs to another program: name a sketchtap store, or a new database"
        )
    if version != str(VERSION):
        raise Failure(
            f"{database.name} has schema version {version}, and this sketchtap knows {VERSION}: "
            "upgrade sketchtap"
        )


def fact(tx: Transaction, name: str) -> str | None:
    row = tx.row("SELECT value FROM sketchtap WHERE name = ?", name)
    return str(row[0]) if row else None


def set_fact(tx: Transaction, name: str, value: str) -> None:
    sql = "INSERT INTO sketchtap VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = ?"
    tx.execute(sql, name, value, value)


def settle(tx: Transaction, name: str, value: str) -> str | None:
    """Set a fact unless it is set already, and return its value."""
    tx.execute("INSERT INTO sketchtap VALUES (?, ?) ON CONFLICT DO NOTHING", name, value)
    return fact(tx, name)
