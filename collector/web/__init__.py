"""The HTTP API, the Prometheus page and the dashboard."""
