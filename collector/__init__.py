"""Ingest, store, query, HTTP and dashboard. Internal: use `sketchtap collector`."""
