"""The `[[saved]]` tables of the collector's config."""

import math
import re
from dataclasses import dataclass

from sketchtap_common.errors import UsageError
from sketchtap_common.units import Duration

# A name becomes one level of an MQTT topic and a Prometheus label value.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


@dataclass(frozen=True)
class SavedQuery:
    """A query whose answer is exported, and alerted on if it has `above`; or a `silent` rule."""

    name: str
    query: str | None = None
    over: Duration = 300.0
    """How far back the query looks."""
    above: float | None = None
    """A row fires when its lower bound is greater than this."""
    silent: Duration | None = None
    """An agent fires when no snapshot has come from it for this long."""

    def __post_init__(self) -> None:
        if not _NAME.fullmatch(self.name):
            raise UsageError(
                f"saved query name {self.name!r} is not usable: "
                "use up to 64 letters, digits, dots, dashes and underscores"
            )
        if (self.query is None) == (self.silent is None):
            raise self._fault("give it either `query` or `silent`")
        if self.silent is not None and self.above is not None:
            raise self._fault("`above` belongs to a `query`: remove it")
        if self.above is not None and not 0 <= self.above < math.inf:
            raise self._fault("`above` must be a number, 0 or more")
        if self.over < 1 or (self.silent is not None and self.silent < 1):
            raise self._fault("`over` and `silent` must be 1s or longer")

    def _fault(self, remedy: str) -> UsageError:
        return UsageError(f"saved query {self.name}: {remedy}")
