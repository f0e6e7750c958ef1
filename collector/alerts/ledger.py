"""The changes that an alert can go through. Each is noted in the state's outbox as it is made."""

from dataclasses import replace
from typing import Literal

from collector.alerts.state import Alert, State

# An agent that is taken out of service never sends the data that would resolve its alerts.
_EXPIRY = 7 * 86_400
# The dashboard's history. For a full record, keep the MQTT messages or the log.
_MAX_ENDED = 50


def fire(state: State, alert: Alert) -> None:
    state.firing.append(alert)
    state.outbox.append(replace(alert))


def resolve(state: State, alert: Alert, now: float) -> None:
    _end(state, alert, now, "resolved", "")


def expire(state: State, alert: Alert, now: float, reason: str) -> None:
    _end(state, alert, now, "expired", reason)


def is_too_old(last_sign: float, now: float) -> bool:
    return now - last_sign > _EXPIRY


def _end(
    state: State, alert: Alert, now: float, outcome: Literal["resolved", "expired"], note: str
) -> None:
    state.firing.remove(alert)
    ended = replace(alert, state=outcome, ended=now, note=note)
    state.ended = [*state.ended, ended][-_MAX_ENDED:]
    state.outbox.append(ended)
