"""Commands that look after a receiver's store, whether or not the receiver runs."""

import json
import os
import time
from pathlib import Path

import click

from flowroute.cli.layout import columns, show
from flowroute.cli.options import parsed, store_option
from flowroute.config.units import format_duration, format_size, parse_duration
from flowroute.errors import ConfigError
from flowroute.receiver import identity, layout, pruning
from flowroute.receiver.catalog import consult
from flowroute.text import printable
from flowroute.wire.token import check_gateway_name

_FAILURES_SHOWN = 20


@click.command()
@store_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def backlog(store: Path, as_json: bool) -> None:
    """Show the files that wait for export, their command or removal, and why any have failed."""
    with layout.opened(store, create=False) as private:
        found = consult(private, lambda c: (c.outbox.backlog(), c.outbox.failing(_FAILURES_SHOWN)))
    rows, failing = found or ([], [])
    if as_json:
        stages = {
            row.stage.name.lower(): dict(zip(row._fields[1:], row[1:], strict=True)) for row in rows
        }
        failures = [
            {
                "gateway": task.gateway.decode(),
                "name": os.fsdecode(task.name),
                "stage": task.stage.name.lower(),
                "tries": task.tries,
                "error": task.error,
                "held_at": os.fsdecode(task.pin),
            }
            for task in failing
        ]
        click.echo(json.dumps({"stages": stages, "failures": failures}, indent=2))
        return
    if not rows:
        click.echo("Nothing waits.")
        return
    table = [
        (
            row.stage.name.lower(),
            str(row.files),
            format_size(row.bytes),
            format_duration(max(0, time.time() - row.oldest)),
            str(row.failing),
        )
        for row in rows
    ]
    show(columns(("WAITING FOR", ">FILES", ">SIZE", ">OLDEST", ">FAILING"), table))
    for task in failing:
        name = printable(task.gateway + b"/" + task.name)
        click.echo(f"\n{name}: {printable(task.error)}")
        click.echo(f"  tries: {task.tries}; held at {printable(task.pin)}")


@click.command()
@store_option
@click.option("--older-than", required=True, metavar="TIME", help="Since it was replaced: 30d.")
@click.option(
    "--keep",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Spare the newest N versions of each name.",
)
@click.option("--gateway", metavar="NAME", help="Only this gateway's.")
@click.option("--dry-run", is_flag=True, help="List them, and remove nothing.")
def prune(store: Path, older_than: str, keep: int, gateway: str | None, dry_run: bool) -> None:
    """Remove earlier generations from .versions. They may be the only copies."""
    before = time.time() - parsed("--older-than", parse_duration, older_than)
    count = size = 0
    with layout.opened(store, create=False) as private:
        if gateway is not None:
            parsed("--gateway", check_gateway_name, gateway)
            if identity.invitation(private, gateway) is None:
                raise ConfigError(
                    f"--gateway: none is named {gateway}. `flowroute gateways` lists them."
                )
        for version in pruning.prune(store, gateway, before, keep, dry_run):
            count, size = count + 1, size + version.size
            if dry_run:
                click.echo(printable(version.path))
    verb = "Would remove" if dry_run else "Removed"
    click.echo(f"{verb} {count} version{'s' * (count != 1)}, {format_size(size)}.")
