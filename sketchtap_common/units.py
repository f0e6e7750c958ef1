"""Durations and sizes as people write them."""

from typing import Annotated

Duration = Annotated[float, "duration"]
"""Seconds. A settings field of this type is written `90`, `60s` or `1m`."""

Size = Annotated[int, "size"]
"""Bytes. A settings field of this type is written `4096` or `120KiB`."""
