"""Faults that a user can mend. Each message is one line that names the cause and the remedy."""


class Failure(Exception):
    """The work could not be done: exit code 1."""

    exit_code = 1


class UsageError(Failure):
    """The command line, query or configuration is wrong: exit code 2."""

    exit_code = 2
