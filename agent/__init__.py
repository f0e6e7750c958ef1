"""Capture, parse, windows, spool and publisher. Internal: use `sketchtap agent`."""
