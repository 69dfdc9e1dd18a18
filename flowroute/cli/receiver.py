"""The receiver's commands."""

import importlib.util
import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from flowroute.cli import logs
from flowroute.cli.options import parsed, store_option
from flowroute.config.addresses import parse_listen
from flowroute.config.units import parse_duration, parse_size
from flowroute.errors import ConfigError
from flowroute.receiver import identity, layout
from flowroute.wire.token import check_gateway_name, split_address

if TYPE_CHECKING:
    from flowroute.receiver.onward.settings import Onward


@click.command()
@store_option
@click.option("--listen", required=True, metavar="ADDR:PORT", help="Such as 0.0.0.0:7443.")
@click.option("--gateway-limit", metavar="SIZE", help="The most that one gateway may store.")
@click.option("--metrics", metavar="[ADDR:]PORT", help="Serve Prometheus metrics there.")
@click.option("--export", metavar="s3://BUCKET[/PREFIX]", help="Copy each delivered file there.")
@click.option("--export-endpoint", metavar="URL", help="The S3 server, if it is not Amazon's.")
@click.option(
    "--export-every", metavar="TIME", help="How often a growing file is exported (5 min)."
)
@click.option(
    "--remove-exported", metavar="TIME", help="Remove the local copy this long after its export."
)
@click.option(
    "--on-delivery", metavar="COMMAND", help="Run it with each delivered file's path added."
)
@click.option("--command-timeout", metavar="TIME", help="Kill and retry it after this (10 min).")
@click.option(
    "--command-jobs", type=click.IntRange(1, 256), metavar="N", help="How many run at once (4)."
)
def serve(
    store: Path, listen: str, gateway_limit: str | None, metrics: str | None, **onward: Any
) -> None:
    """Run the receiver. It creates its store and its key on first use.

    The bucket's credentials are read from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or from
    wherever else boto3 finds them.
    """
    from flowroute.receiver import daemon
    from flowroute.receiver.server import Limits

    limits = Limits()
    if gateway_limit is not None:
        limits = Limits(gateway_bytes=parsed("--gateway-limit", parse_size, gateway_limit))
    settings = daemon.Settings(
        store,
        parsed("--listen", lambda text: split_address(text, lowest_port=0), listen),
        limits,
        None if metrics is None else parsed("--metrics", parse_listen, metrics),
        _onward({f"--{name.replace('_', '-')}": v for name, v in onward.items() if v is not None}),
    )
    logs.setup()
    daemon.run(settings)


def _onward(given: dict[str, Any]) -> "Onward":
    from flowroute.receiver.onward import settings

    for needed, options in {
        "--export": ("--export-endpoint", "--export-every", "--remove-exported"),
        "--on-delivery": ("--command-timeout", "--command-jobs"),
    }.items():
        for option in options:
            if option in given and needed not in given:
                raise ConfigError(f"{option} has no effect without {needed}")
    parsers: dict[str, tuple[str, Callable[[str], Any]]] = {
        "--export": ("destination", settings.parse_destination),
        "--export-endpoint": ("endpoint", settings.parse_endpoint),
        "--export-every": ("export_every", parse_duration),
        "--remove-exported": ("remove_after", parse_duration),
        "--on-delivery": ("command", settings.parse_command),
        "--command-timeout": ("command_timeout", parse_duration),
        "--command-jobs": ("command_jobs", int),
    }
    fields = {parsers[o][0]: parsed(o, parsers[o][1], text) for o, text in given.items()}
    if fields.get("command_timeout") == 0:
        raise ConfigError("--command-timeout: no command could finish; give a time such as 10min")
    if "destination" in fields:
        if importlib.util.find_spec("boto3") is None:
            raise ConfigError(
                "--export needs boto3. Run `apt-get install python3-boto3`, or in a checkout "
                "`pip install '.[s3]'`"
            )
        fields["destination"] = replace(
            fields["destination"], endpoint=fields.pop("endpoint", None)
        )
    return settings.Onward(**fields)


@click.command()
@click.argument("name")
@store_option
@click.option("--address", required=True, metavar="HOST:PORT", help="Where gateways reach it.")
def invite(name: str, store: Path, address: str) -> None:
    """Print the token for gateway NAME.

    An earlier token of that name stops working; the gateway's files and progress stay.
    """
    host, port = parsed("--address", split_address, address)
    if host in ("0.0.0.0", "::"):
        raise ConfigError(f"--address: a gateway cannot dial {host}; give this machine's address")
    token, replaced = identity.invite(store, parsed("NAME", check_gateway_name, name), host, port)
    if replaced:
        click.echo(f"The earlier token of {name} no longer works.", err=True)
    click.echo(token.encode())


@click.command()
@click.argument("name")
@store_option
def revoke(name: str, store: Path) -> None:
    """Shut gateway NAME out, open connections included. Its files stay."""
    identity.revoke(store, parsed("NAME", check_gateway_name, name))
    click.echo(f"{name} is revoked.")


@click.command()
@store_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def gateways(store: Path, as_json: bool) -> None:
    """List the gateways and when each was last seen."""
    from flowroute.receiver.catalog import Catalog, consult

    with layout.opened(store, create=False) as private:
        invitations = identity.invitations(private)
        sightings = consult(private, Catalog.sightings) or {}
    rows = [
        {
            "name": name,
            "revoked": invitation.revoked,
            "last_seen": sightings[name].time if name in sightings else None,
            "address": sightings[name].address if name in sightings else None,
        }
        for name, invitation in invitations.items()
    ]
    if as_json:
        click.echo(json.dumps({"gateways": rows}, indent=2))
        return
    width = max(map(len, ["GATEWAY", *invitations]))
    click.echo(f"{'GATEWAY':{width}}  TOKEN    LAST SEEN (UTC)      FROM")
    for name, invitation in invitations.items():
        seen = "never"
        if sighting := sightings.get(name):
            when = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(sighting.time))
            seen = f"{when}  {sighting.address}"
        click.echo(f"{name:{width}}  {'revoked' if invitation.revoked else 'valid':7}  {seen}")
