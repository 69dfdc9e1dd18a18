"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from flowroute.errors import ConfigError

_T = TypeVar("_T")

config_option = click.option(
    "-c",
    "--config",
    "path",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    default="/etc/flowroute/flowroute.toml",
    show_default=True,
    help="The gateway's configuration.",
)

store_option = click.option(
    "--store",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="The folder that holds the delivered files.",
)


def parsed(what: str, parse: Callable[[str], _T], text: str) -> _T:
    try:
        return parse(text)
    except ValueError as error:
        raise ConfigError(f"{what}: {error}") from None
