"""Decides who is asked whether an uplink works."""

import socket
import time
from collections.abc import Iterable, Mapping

from flowroute.config.model import Config, Target
from flowroute.links.discovery import family_of
from flowroute.links.egress import Egress
from flowroute.links.portal import endpoint
from flowroute.links.prober import Assignment
from flowroute.links.table import Link, LinkTable, State
from flowroute.links.watch import Orders
from flowroute.routing.state import Exit
from flowroute.text import printable


def egress_of(exit: Exit, marked: bool) -> Egress | None:
    found = exit.attachment
    if found.fault or found.device is None:
        return None
    path = (found.device.index, found.device.addresses, found.routes)
    mark = exit.mark if marked and not found.loopback else 0
    return Egress(exit.interface, found.families, mark, path)


def assignment(
    config: Config, exit: Exit, egress: Egress, receivers: Mapping[int, Target], capacity: float
) -> Assignment:
    probe, metered = config.probe, config.uplinks[exit.name].metered
    if exit.attachment.loopback:  # nothing outside is reached by it
        return Assignment(egress, None)
    routing = config.routing is not None
    targets = tuple(t for t in probe.targets if family_of(t.address) in egress.families)
    reached = (receivers[family] for family in sorted(egress.families) if family in receivers)
    receiver = next(reached, None) if routing or targets else None
    hop = _next_hop(exit)
    if hop and not targets and not receiver and routing:
        targets, hop = (hop,), None
    if all(target.kind == "tcp" for target in targets):
        hop = None  # a better reason is not worth importing scapy in the middle of a failover
    orders = Orders(targets, probe.quorum, receiver, hop, metered, routing, capacity)
    server = endpoint(probe.http) if probe.http else None
    http = probe if server and family_of(server[0]) in egress.families else None
    return Assignment(egress, orders if targets or receiver else None, http, metered)


def _next_hop(exit: Exit) -> Target | None:
    for route in exit.attachment.routes:
        if hop := route.next_hop:
            return Target(str(hop), "arp" if hop.version == 4 else "icmp", hop)
    return None


def broken_families(config: Config, link: Link) -> set[socket.AddressFamily]:
    """Those in which no target answers, though the link works in the other."""
    targets = config.probe.targets
    answering = {family_of(t.address) for t in targets if t.written not in link.failing_targets}
    families = {family_of(t.address) for t in targets}
    if link.egress is None or not answering & link.egress.families:
        return set()
    return families - answering


def attach(table: LinkTable, config: Config, exit: Exit, job: Assignment) -> None:
    found = exit.attachment
    assert found.device
    addresses = tuple(str(address) for address in found.device.addresses)
    next_hops = tuple(str(route.next_hop) for route in found.routes if route.next_hop)
    table.attached(exit.name, job.egress, addresses, next_hops, witnessed=job.orders is not None)
    if job.orders is None and config.receiver is None:  # its carrier is all that there is to go by
        table.confirmed(exit.name, time.monotonic())


def warnings(config: Config, exits: Iterable[Exit], links: Mapping[str, Link]) -> list[str]:
    found = []
    if config.routing and not config.probe.targets:
        found.append(
            "with no [probe] targets, a dead receiver looks like dead links: add two or three"
            if config.receiver
            else "with no [probe] targets, only a failure of carrier or next hop is noticed: add "
            "two or three"
        )
    probed = {family_of(target.address) for target in config.probe.targets}
    dormant = [n for n, link in links.items() if link.state in (State.ASLEEP, State.WAKING)]
    for exit in exits:
        attachment = exit.attachment
        if attachment.fault or attachment.loopback or exit.name in dormant:
            continue
        if not attachment.routes:
            found.append(
                f"{exit.name} has no default route, and reaches only its own subnet: add one by "
                f"{exit.interface}, or set next_hops"
            )
        elif probed and not probed & attachment.families:
            found.append(f"no [probe] target has an IP version of {exit.name}'s: add one")
    failing: dict[str, list[str]] = {}
    for name, link in links.items():
        http = [config.probe.http] if config.probe.http and link.http_failing else []
        for target in (*link.failing_targets, *http) if link.state is not State.DOWN else ():
            failing.setdefault(target, []).append(name)
        if link.portal:
            found.append(f"{name} is behind a captive portal: log in at {link.portal}")
    return found + [
        f"probe target {printable(target)} does not answer through {', '.join(names)}"
        for target, names in failing.items()
    ]
