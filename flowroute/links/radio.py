"""Runs the operator's commands that switch a radio on and off."""

from collections.abc import Mapping

from flowroute import children
from flowroute.config.model import UplinkConfig
from flowroute.text import printable


def switch(uplink: UplinkConfig, on: bool) -> str | None:
    """Blocks until the command has ended. Returns what went wrong, if anything did."""
    if uplink.radio is None:
        return None
    command = uplink.radio.on if on else uplink.radio.off
    try:
        failure = _run(command, uplink, uplink.radio.timeout)
    except OSError as error:
        failure = f"cannot be run: {error.strerror}"
    word = "on" if on else "off"
    return failure and printable(f"{uplink.name}: radio.{word} ({command[0]}) {failure}")


def first_on(uplinks: Mapping[str, UplinkConfig]) -> list[str]:
    """Which are on when nothing is known of them: of two that conflict, the one listed first."""
    chosen: list[str] = []
    for name, uplink in uplinks.items():
        if uplink.conflicts.isdisjoint(chosen):
            chosen.append(name)
    return chosen


def restore(uplinks: Mapping[str, UplinkConfig]) -> list[str]:
    """Switches on what a killed gateway may have left off, and says how that went."""
    chosen = first_on(uplinks)
    refusals = {name: switch(uplinks[name], on=False) for name in uplinks if name not in chosen}
    return [refusal for refusal in refusals.values() if refusal] + [
        switch(uplinks[name], on=True) or f"Switched {name} on"
        for name in chosen
        if uplinks[name].radio and not any(map(refusals.get, uplinks[name].conflicts))
    ]


def _run(command: tuple[str, ...], uplink: UplinkConfig, timeout: float) -> str | None:
    facts = {"FLOWROUTE_UPLINK": uplink.name, "FLOWROUTE_INTERFACE": uplink.interface}
    status = children.wait(children.start(command, children.environment() | facts), timeout)
    if status is None:
        return f"was killed after {timeout:g} s: make it quicker, or raise radio.timeout"
    return f"ended with status {status}; the log has its output" if status else None
