"""Reads the folder of policies."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

from flowroute.config import addresses, units
from flowroute.config.classes import Preference, Requirements, TrafficClass
from flowroute.config.model import DEFAULT_POLICY, Delivery, Match, Patterns, Policy
from flowroute.config.patterns import compile_patterns
from flowroute.config.table import Table, named, one_of, positive
from flowroute.errors import ConfigError
from flowroute.text import printable

T = TypeVar("T")

SCHEMA = {
    "": ("class", "prefer", "uplinks", "match", "require", "delivery"),
    "match": ("files", "protocol", "ports", "sources", "destinations", "dscp"),
    "require": ("bandwidth", "rtt", "jitter", "loss"),
    "delivery": ("bundle", "deadline", "on_time", "after", "compress", "move_back"),
}


def load_policies(
    folder: Path, uplinks: Collection[str], warnings: list[str]
) -> tuple[Policy, ...]:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise ConfigError(printable(f"{folder}: cannot be listed: {error.strerror}")) from None
    policies: dict[str, Policy] = {}
    for name in names:
        file = folder / name
        # Editors' locks and backups, dpkg's leftovers and macOS's "._" files all fail this.
        if name.startswith((".", "#", "~")) or file.suffix.lower() != ".toml":
            if name.lower().endswith(".toml.txt"):
                warnings.append(printable(f"{file}: not read; end its name with .toml"))
            continue
        if file.stem in policies or not file.stem.isprintable():
            problem = "is taken by another file" if file.stem in policies else "cannot be shown"
            raise ConfigError(printable(f"{file}: this policy's name {problem}; rename the file"))
        if file.stem == DEFAULT_POLICY.name:
            raise ConfigError(
                printable(f'{file}: "default" names what matches no policy; rename the file')
            )
        top = Table.read(file, SCHEMA)
        policy = policies[file.stem] = read_policy(top, uplinks)
        if not (policy.match.files.written or policy.match.selects_connections):
            warnings.append(
                top.about("match", 'selects nothing; add a line such as files = ["**"]')
            )
    return tuple(policies.values())


def read_patterns(table: Table, key: str) -> Patterns:
    try:
        return compile_patterns(table.each(key, str))
    except ValueError as error:
        raise table.error(key, str(error)) from None


def read_policy(top: Table, uplinks: Collection[str]) -> Policy:
    """It is named after the file."""
    traffic_class = TrafficClass(
        top.get("class", one_of(TrafficClass), DEFAULT_POLICY.traffic_class)
    )
    allowed = top.each("uplinks", named("uplink", uplinks)) if "uplinks" in top else None
    if allowed == ():
        raise top.error("uplinks", "allows no uplink; name some, or leave it out to allow all")
    return Policy(
        name=top.file.stem,
        traffic_class=traffic_class,
        prefer=Preference(top.get("prefer", one_of(Preference), DEFAULT_POLICY.prefer)),
        uplinks=allowed,
        match=_match(top.table("match")),
        require=_requirements(top.table("require"), traffic_class.requirements),
        delivery=_delivery(top.table("delivery")),
    )


def _match(table: Table) -> Match:
    def listed(key: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        values = table.each(key, parse)
        if key in table and not values:
            raise table.error(key, "an empty list could mean all or none; fill it or leave it out")
        return values

    match = Match(
        files=read_patterns(table, "files"),
        protocol=table.get("protocol", one_of(addresses.PROTOCOLS), None),
        ports=listed("ports", addresses.parse_ports),
        sources=listed("sources", addresses.parse_network),
        destinations=listed("destinations", addresses.parse_network),
        dscp=listed("dscp", addresses.parse_dscp),
    )
    if match.ports and match.protocol not in (None, *addresses.PROTOCOLS_WITH_PORTS):
        raise table.error("ports", f"{match.protocol} has no ports; take one of the two keys out")
    versions = [{net.version for net in nets} for nets in (match.sources, match.destinations)]
    if all(versions) and versions[0].isdisjoint(versions[1]):
        raise table.error("destinations", "nothing can match; use the IP version of the sources")
    return match


def _requirements(table: Table, of_class: Requirements) -> Requirements:
    return Requirements(
        bandwidth=table.get("bandwidth", units.parse_rate, of_class.bandwidth) or None,
        rtt=table.get("rtt", positive(units.parse_duration), of_class.rtt),
        jitter=table.get("jitter", positive(units.parse_duration), of_class.jitter),
        loss=table.get("loss", units.parse_share, of_class.loss),
    )


def _delivery(table: Table) -> Delivery:
    if "on_time" in table and "deadline" not in table:
        raise table.error("on_time", 'needs a deadline; add a line such as deadline = "30 s"')
    return Delivery(
        bundle=table.flag("bundle", False),
        deadline=table.get("deadline", positive(units.parse_duration), None),
        on_time=table.get("on_time", positive(units.parse_share), None),
        delete=table.get("after", one_of(("keep", "delete")), "keep") == "delete",
        compress=table.flag("compress", True),
        move_back=table.flag("move_back", False),
    )
