"""The command line. A command's module is imported only when that command runs."""

import importlib
import io
import sys
from typing import TYPE_CHECKING, NoReturn

import click

from flowroute import __version__
from flowroute.errors import FlowrouteError
from flowroute.text import printable

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

# Under each heading of the help: a command, its module, and its summary.
_COMMANDS = {
    "Gateway": {
        "init": ("init", "Find the uplinks and write a commented configuration."),
        "doctor": ("doctor", "Check this host and say what to mend."),
        "check": ("gateway", "Validate the configuration and the policies."),
        "run": ("gateway", "Run the gateway in the foreground."),
        "status": ("status", "Show the uplinks and the flows."),
        "explain": ("explain", "Show why a file or a connection gets its uplinks."),
        "reload": ("steering", "Make the running gateway read its configuration again."),
        "drain": ("steering", "Move everything off an uplink, for maintenance."),
        "undrain": ("steering", "Return a drained uplink to service."),
        "quota": ("steering", "Show or correct the data that an uplink has used."),
        "cleanup": ("gateway", "Remove what a killed gateway left in the kernel."),
        "curve": ("curve", "Fit a power curve to readings of rate and power."),
    },
    "Receiver": {
        "serve": ("receiver", "Run the receiver."),
        "invite": ("receiver", "Print the token for a gateway."),
        "revoke": ("receiver", "Shut a gateway out."),
        "gateways": ("receiver", "List the gateways and when each was last seen."),
        "backlog": ("store", "Show what waits for export or for its command."),
        "prune": ("store", "Remove earlier generations of files from the store."),
    },
    "Trying it out": {
        "demo": ("demo", "Send a folder across a private network while links fail."),
        "simulate": ("simulate", "Compare the selector's algorithms on simulated flows."),
    },
}
_MODULES = {name: entry[0] for section in _COMMANDS.values() for name, entry in section.items()}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"flowroute.cli.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list["CompletionItem"]:
        from click.shell_completion import CompletionItem

        names = [
            CompletionItem(name, help=entry[1])
            for section in _COMMANDS.values()
            for name, entry in section.items()
            if name.startswith(incomplete)
        ]
        return names + click.Command.shell_complete(self, ctx, incomplete)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, section in _COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(f"{name:8}", entry[1]) for name, entry in section.items()])


@click.group("flowroute", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="flowroute %(version)s")
def commands() -> None:
    """Route files and connections over a gateway's several uplinks."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may be plain ASCII
    try:
        commands(prog_name="flowroute")
    except FlowrouteError as error:
        _fail(str(error), error.exit_status)
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        _fail(printable(f"{subject}{error.strerror or error}"), 1)


def _fail(message: str, exit_status: int) -> NoReturn:
    from flowroute.cli.logs import error_prefix

    for line in f"flowroute: {message}".split("\n"):
        click.echo(error_prefix() + printable(line), err=True)
    sys.exit(exit_status)
