"""What a firewall back end must do, and how its program is run."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from flowroute.errors import FlowrouteError
from flowroute.routing.terms import Chains, Rule
from flowroute.text import printable

Place = tuple[int, str]  # a family, or 0 for both, and a chain


class Listed(NamedTuple):
    """A rule as the kernel has it."""

    wording: str | bytes  # in the back end's own form, fit only to compare with another reading
    counted: int  # bytes


Listing = dict[Place, list[Listed]]


class FirewallError(FlowrouteError):
    pass


class Backend(Protocol):
    name: str

    def layout(self, chains: Chains) -> Mapping[Place, list[Rule]]:
        """What `read` should find: for each of the kernel's rules, the one that it is from."""

    def write(self, chains: Chains, previous: Chains | None) -> None:
        """Rewrites the chains that differ; with None, all that is there. Their counters restart."""

    def read(self, counters_only: bool = False) -> Listing: ...

    def remove(self) -> bool:
        """Returns whether there was anything of ours."""

    def stamp(self) -> object:
        """Cheap, and different after anyone has changed the firewall."""


def find_program(name: str) -> str | None:
    return shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")


def run(*command: str, script: str = "", **environment: str) -> str:
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=20,
            env={**os.environ, "LC_ALL": "C", **environment},
            start_new_session=True,  # Ctrl-C must not cut a change short
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise FirewallError(f"cannot run {command[0]}: {error}") from None
    if done.returncode:
        said = " ".join(done.stderr.replace("^", "").split())[:400]
        raise FirewallError(f"{os.path.basename(command[0])} failed: {printable(said)}")
    return done.stdout
