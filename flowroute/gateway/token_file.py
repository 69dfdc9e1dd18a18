"""Reads the token that the configuration names."""

from pathlib import Path

from flowroute.config.reading import read_text
from flowroute.errors import ConfigError
from flowroute.text import printable
from flowroute.wire.token import Token


def read_token(path: Path) -> Token:
    try:
        return Token.parse(read_text(path))
    except ValueError as error:
        raise ConfigError(printable(f"{path}: {error}")) from None
    except ConfigError as error:
        raise ConfigError(
            f"{error} (receiver.token_file: the line that `flowroute invite` prints)"
        ) from None
