"""Snapshots at rest, in SQLite or PostgreSQL. Start reading at `store.py`, then `pieces.py`."""
