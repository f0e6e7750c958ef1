"""Where secrets come from, and how they are kept out of output.

A secret is never a setting's value, so a config file can be shared. One named `broker-password`
is looked for in the file that a setting names, then in `$SKETCHTAP_BROKER_PASSWORD`, then in the
systemd credential `broker-password`.
"""

import os
import re
from pathlib import Path

from sketchtap_common import text
from sketchtap_common.errors import UsageError

# Up to the last @, since people paste passwords that hold @ or / without quoting them.
_URL_PASSWORD = re.compile(r"(://[^:/\s]*:)\S*(@)")
_PARAMETER_PASSWORD = re.compile(r"(password\s*=\s*)(?:'(?:\\.|[^'\\])*'|[^&\s]+)", re.IGNORECASE)


def read_secret(name: str, file: Path | None = None) -> str | None:
    """The secret without its final line end, or None if it is set nowhere."""
    if file is None:
        if value := os.environ.get(variable(name)):
            return value
        file = credential(name)
        if file is None:
            return None
    try:
        value = text.decode(file.read_bytes(), str(file)).rstrip("\n")
    except OSError as error:
        raise UsageError(
            f"cannot read the {name} from {file}: {error.strerror}; correct the path or its "
            f"permissions, or pass the secret as the systemd credential {name}"
        ) from None
    if not value.strip() or "\n" in value:
        raise UsageError(f"{file} must hold the {name} alone, on one line")
    return value


def variable(name: str) -> str:
    """The environment variable that can hold the secret."""
    return "SKETCHTAP_" + name.upper().replace("-", "_")


def credential(name: str) -> Path | None:
    """The file of a systemd credential. The units pass a blank one for each that is not set up."""
    directory = os.environ.get("CREDENTIALS_DIRECTORY")
    if not directory:
        return None
    path = Path(directory, name)
    return path if path.is_file() and path.read_bytes().strip() else None


def hide_passwords(message: str) -> str:
    """`message` with the password of any URL or connection string in it replaced by stars."""
    return _PARAMETER_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***\2", message))
