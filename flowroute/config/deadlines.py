"""Reads the settings for deadlines, forecasts and radio power."""

import shlex
from collections.abc import Mapping
from dataclasses import replace

from flowroute.config import units
from flowroute.config.model import DeadlinesConfig, ForecastConfig, RadioConfig, UplinkConfig
from flowroute.config.table import Table, integer, named, one_of, positive

SCHEMA = {
    "deadlines": ("algorithm", "margin", "backlog_algorithm", "backlog_time"),
    "forecast": ("level", "trend", "seasonal", "season"),
    "uplinks.*.radio": ("on", "off", "wake_time", "wake_energy", "idle", "timeout"),
}
SPLITS = ("exact", "rt-select", "rt-select-general")
SPREADS = ("exact", "rand-init", "average-cost")
_SHELL_WORDS = frozenset((";", "&", "&&", "|", "||", "<", ">", ">>"))


def read_deadlines(table: Table) -> DeadlinesConfig:
    default = DeadlinesConfig()
    margin = table.get("margin", units.parse_share, default.margin)
    if margin > 0.9:
        raise table.error("margin", 'leaves next to nothing to plan with; write "90%" or less')
    return DeadlinesConfig(
        table.get("algorithm", one_of(SPLITS), default.algorithm),
        margin,
        table.get("backlog_algorithm", one_of(SPREADS), default.backlog_algorithm),
        table.get("backlog_time", positive(units.parse_duration), default.backlog_time),
    )


def read_forecast(table: Table) -> ForecastConfig:
    default = ForecastConfig()
    return ForecastConfig(
        table.get("level", positive(units.parse_share), default.level),
        table.get("trend", units.parse_share, default.trend),
        table.get("seasonal", units.parse_share, default.seasonal),
        table.get("season", integer(1, 1000), default.season),
    )


def read_radio(table: Table) -> RadioConfig:
    default = RadioConfig((), ())
    return RadioConfig(
        table.need("on", _command, '"rfkill unblock wwan"'),
        table.need("off", _command, '"rfkill block wwan"'),
        table.get("wake_time", units.parse_duration, default.wake_time),
        table.get("wake_energy", units.parse_energy, default.wake_energy),
        table.get("idle", positive(units.parse_duration), default.idle),
        table.get("timeout", positive(units.parse_duration), default.timeout),
    )


def with_conflicts(tables: Table, uplinks: Mapping[str, UplinkConfig]) -> dict[str, UplinkConfig]:
    """A conflict holds both ways, whichever uplink declares it."""
    rivals: dict[str, set[str]] = {name: set() for name in uplinks}
    for name in uplinks:
        for other in tables.table(name).each("conflicts", named("uplink", uplinks)):
            if other == name:
                raise tables.table(name).error("conflicts", "names this uplink itself; take it out")
            rivals[name].add(other)
            rivals[other].add(name)
    return {name: replace(uplinks[name], conflicts=frozenset(rivals[name])) for name in uplinks}


def _command(text: str) -> tuple[str, ...]:
    try:
        words = shlex.split(text)
    except ValueError:
        raise ValueError("a quotation mark or backslash is left open; close it") from None
    if not words or not words[0]:
        raise ValueError("is empty; write a program and its arguments")
    if _SHELL_WORDS.intersection(words):
        raise ValueError("is run without a shell; put it in a script, or in sh -c '...'")
    return tuple(words)
