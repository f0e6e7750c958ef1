"""Streaming sketches."""
