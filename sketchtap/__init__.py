"""The command line and the demo. Internal: use the `sketchtap` command."""
