"""`flowroute init`: a first configuration for this host."""

import grp
import json
import os
import sys
from contextlib import suppress
from pathlib import Path

import click

from flowroute.cli.options import config_option
from flowroute.config.addresses import parse_interface
from flowroute.config.model import Config
from flowroute.config.reading import is_token, read_text
from flowroute.errors import ConfigError, FlowrouteError
from flowroute.links.inventory import Interface, Kind, interfaces
from flowroute.text import printable
from flowroute.wire.token import Token

_DEFAULT = Config(uplinks={})
_TEMPLATE = """\
# flowroute's configuration. After a change: `flowroute check`, then `flowroute reload`.
# The manual's page configuration.md lists every key.

{paths}

# Where files go. The token is the line that `flowroute invite` prints on the receiver.
{off}[receiver]
{off}token_file = {token}

# With this table flowroute also steers other programs' connections, and masquerades the LAN's.
#[routing]
#lan = {lan}

# Hosts to ping through each uplink. They tell a dead link from a dead receiver, and without a
# receiver they are the only test of a link.
#[probe]
#targets = ["203.0.113.10"]

# Prometheus metrics.
#[metrics]
#listen = "127.0.0.1:9464"
"""
_GUESSES = {
    Kind.CELLULAR: (
        "cost_per_gb = 2.0           # a guess, to favour the other links: put in your price",
        '#quota = "20 GB"            # a month, both directions; then the link is spared',
        "#quota_reset_day = 1",
        '#power = "1700 mW"          # while it sends',
    ),
    Kind.WIFI: ("#cost_per_gb = 0.0", '#power = "200 mW"           # while it sends'),
}


@click.command()
@config_option
@click.option(
    "--token",
    "token_source",
    metavar="FILE",
    help="Install the token in FILE, or with - the one on standard input.",
)
@click.option(
    "--uplink",
    "named",
    metavar="INTERFACE",
    multiple=True,
    help="Use this interface, and no guess. May be repeated.",
)
def init(path: Path, token_source: str | None, named: tuple[str, ...]) -> None:
    """Find the uplinks and write a commented configuration. Nothing is overwritten.

    With -c, the spool, the state and the rest are put beside FILE, so any user can try flowroute.
    """
    path = Path(os.path.abspath(path))
    if os.path.lexists(path):
        raise ConfigError(f"{path} exists. Edit it, or name a new file with -c.")
    token_file = path.parent / "token"
    token = _read_token(token_source, token_file) if token_source else None
    found = [each for each in interfaces() if _nameable(each.name)]
    uplinks = _choose(found, named)
    sends = token is not None or token_file.exists()
    try:
        (path.parent / "policies").mkdir(parents=True, exist_ok=True)
        if token is not None and not token_file.exists():
            _create(token_file, token.encode() + "\n", private=True)
        _create(path, _configuration(path, found, uplinks, sends), private=False)
    except OSError as error:
        raise FlowrouteError(
            f"cannot write {error.filename or path}: {error.strerror}. Run this as root, or name"
            " a file of your own with -c."
        ) from None
    click.echo(printable(f"Wrote {path} with these uplinks:"))
    for name, interface in uplinks.items():
        click.echo(f"  {name:10} {interface.name} {' '.join(interface.addresses)}".rstrip())
    if not sends:
        click.echo("There is no token yet, so switch on [receiver] or [routing] in that file.")
    click.echo("Read it through, then run `flowroute doctor`.")


def _read_token(source: str, destination: Path) -> Token:
    if is_token(source):
        raise ConfigError(
            "--token takes a file's name, since other users can see a command's arguments."
            " Write `--token -`, and paste the token when asked."
        )
    if source != "-":
        text = read_text(Path(source))
    elif sys.stdin.isatty():
        text = click.prompt("Paste the token (it will not be shown)", hide_input=True)
    else:
        text = sys.stdin.buffer.read(65536).decode(errors="replace")
    try:
        token = Token.parse(text)
        if os.path.lexists(destination) and Token.parse(read_text(destination)) != token:
            raise ValueError(f"{destination} holds another; remove it, or leave --token out")
    except ValueError as error:
        raise ConfigError(f"--token: {error}") from None
    return token


def _nameable(interface: str) -> bool:
    try:
        return parse_interface(interface) == interface
    except ValueError:
        return False


def _choose(found: list[Interface], named: tuple[str, ...]) -> dict[str, Interface]:
    """By the name that each uplink is given."""
    present = {each.name: each for each in found}
    if unknown := [name for name in named if name not in present]:
        raise ConfigError(f"there is no interface {unknown[0]}; choose from {', '.join(present)}")
    guessed = [each for each in found if each.leads_out and _physical(each)]
    chosen = [present[name] for name in dict.fromkeys(named)] or guessed
    if not chosen:
        raise FlowrouteError(
            "no interface has a default route. Bring the uplinks up, or name each with --uplink;"
            f" this host has {', '.join(present)}."
        )
    kinds = [each.kind for each in chosen]
    return {
        str(each.kind)
        if kinds.count(each.kind) == 1
        else f"{each.kind}{kinds[: at + 1].count(each.kind)}": each
        for at, each in enumerate(chosen)
    }


def _physical(interface: Interface) -> bool:
    return interface.kind not in (Kind.TUNNEL, Kind.VIRTUAL)


def _configuration(
    path: Path, found: list[Interface], uplinks: dict[str, Interface], sends: bool
) -> str:
    if path.parent == _DEFAULT.path.parent:
        paths = {key: getattr(_DEFAULT, key) for key in ("spool", "state", "socket")}
        paths |= {"policies": path.parent / "policies", "token": path.parent / "token"}
    else:
        paths = {key: key for key in ("spool", "state", "policies", "token")}
        paths["socket"] = "control.sock"
    others = [each for each in found if each not in uplinks.values() and _physical(each)]
    lan = [each.name for each in others if each.addresses and each.kind is not Kind.CELLULAR]
    text = _TEMPLATE.format(
        token=f'"{paths.pop("token")}"',
        paths="\n".join(f'{key} = "{value}"' for key, value in paths.items()),
        off="" if sends else "#",
        lan=json.dumps(lan),
    )
    for name, interface in uplinks.items():
        lines = (
            f"[uplinks.{name}]",
            f'interface = "{interface.name}"',
            '#bandwidth = "10 Mbit/s"    # upload; measured if it is left out',
            *_GUESSES.get(interface.kind, ("#cost_per_gb = 0.0",)),
        )
        text += "\n" + "\n".join(lines) + "\n"
    for interface in others:
        if interface.name not in lan:
            name = interface.name.replace(".", "-").replace("@", "-")
            text += f"\n# Not connected now; it looks {interface.kind}.\n"
            text += f'#[uplinks.{name}]\n#interface = "{interface.name}"\n'
    return text


def _create(path: Path, text: str, private: bool) -> None:
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(fd, "w") as file:
            # Whatever root's umask, the packaged service's user must be able to read it.
            if not private:
                os.fchmod(fd, 0o644)
            elif path.parent == _DEFAULT.path.parent:
                with suppress(KeyError, PermissionError):
                    os.fchown(fd, -1, grp.getgrnam("flowroute").gr_gid)
                    os.fchmod(fd, 0o640)
            file.write(text)
            file.flush()
            os.fsync(fd)
    except OSError:
        path.unlink()
        raise
