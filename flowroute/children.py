"""Runs the operator's programs: hooks, radio commands and the command after a delivery."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress

Child = subprocess.Popen[bytes]


def environment(*withheld: str) -> dict[str, str]:
    """Ours, but that a child must not speak to systemd in our name."""
    return {k: v for k, v in os.environ.items() if k != "NOTIFY_SOCKET" and k not in withheld}


def start(command: Sequence[str], variables: Mapping[str, str]) -> Child:
    """It prints to our log. A pipe would be held open by a dialler that it leaves running."""
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, env=variables, start_new_session=True
    )


def wait(child: Child, timeout: float) -> int | None:
    """Its exit status, or None if it took too long and has been killed."""
    try:
        return child.wait(timeout)
    except subprocess.TimeoutExpired:
        kill(child)
        with suppress(subprocess.TimeoutExpired):
            child.wait(5)
        return None


def kill(child: Child) -> None:
    """With its process group."""
    if child.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
