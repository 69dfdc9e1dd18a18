"""The commands that check, run and clean up after a gateway."""

import os
import signal
from contextlib import nullcontext
from pathlib import Path

import click

from flowroute.cli import logs
from flowroute.cli.options import config_option
from flowroute.config.load import load, state_path
from flowroute.config.model import Config, RoutingConfig
from flowroute.errors import ConfigError
from flowroute.gateway.token_file import read_token
from flowroute.locks import exclusive
from flowroute.text import printable


@click.command()
@config_option
def check(path: Path) -> None:
    """Validate the configuration, the policies and the token. Nothing is changed."""
    config = _load_with_token(path)
    for warning in config.warnings:
        click.echo(f"warning: {warning}", err=True)
    policies = ", ".join(policy.name for policy in config.policies) or "none"
    uplinks = ", ".join(config.uplinks)
    click.echo(printable(f"{config.path} is valid. Uplinks: {uplinks}. Policies: {policies}."))


@click.command()
@config_option
@click.option("-v", "--verbose", is_flag=True, help="Log in detail.")
def run(path: Path, verbose: bool) -> None:
    """Run the gateway in the foreground.

    SIGHUP reloads the configuration. SIGTERM stops it and undoes every change to the kernel.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the gateway is there to reload
    config = _load_with_token(path)
    logs.setup(verbose)
    from flowroute.gateway import daemon

    daemon.run(config)


@click.command()
@config_option
@click.option("-q", "--quiet", is_flag=True, help="Say nothing if there was nothing to remove.")
def cleanup(path: Path, quiet: bool) -> None:
    """Remove the rules, routes and firewall tables that a killed gateway left in the kernel.

    Radios that it may have left asleep are switched on.
    """
    try:
        config = load(path)
    except ConfigError as error:
        # Our rules are known by their own labels, so a broken configuration need not strand them.
        config = Config(uplinks={}, state=state_path(path), routing=RoutingConfig())
        click.echo(printable(f"warning: {error}"), err=True)
    from flowroute.gateway.uplinks import network
    from flowroute.links import radio

    with exclusive(config.state, "gateway") if os.path.isdir(config.state) else nullcontext():
        for news in radio.restore(config.uplinks):
            click.echo(news)
        removed = network.cleanup(config)
    for thing in removed:
        click.echo(printable(f"Removed {thing}"))
    if not removed and not quiet:
        click.echo("Nothing was left in the kernel.")


def _load_with_token(path: Path) -> Config:
    config = load(path)
    if config.receiver is not None:
        read_token(config.receiver.token_file)
    return config
