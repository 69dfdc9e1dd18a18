"""The policy-routing rules, and a table for each uplink."""

import errno
import os
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import (
    RTM_DELROUTE,
    RTM_DELRULE,
    RTM_GETRULE,
    RTM_NEWROUTE,
    RTM_NEWRULE,
)
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from flowroute.config.model import KernelConfig
from flowroute.errors import FlowrouteError
from flowroute.links.discovery import FAMILIES, MAIN_TABLE, DefaultRoute, Host, family_of
from flowroute.links.netlink import HEADER, PROTOCOL, Netlink, decode, encode
from flowroute.routing.state import Exit

_LAST_BEFORE_MAIN = 32765
_AFTER_DEFAULT = 32768
_LOOKUP, _UNREACHABLE = 1, 7
_INVERT = 2
_ONLINK = 4
_SCOPE_LINK, _SCOPE_ANY = 253, 255
_NO_SUPPRESSION = 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class Rule:
    priority: int
    table: int = 0  # 0 is `unreachable`
    mark: int | None = None
    mask: int | None = None
    source: str | None = None
    device: str | None = None
    suppress: int | None = None
    inverted: bool = False
    ours: bool = field(default=True, compare=False)


def require_kernel() -> None:
    """An older kernel drops a rule's protocol, so we would add our rules again without end."""
    release = os.uname().release
    if [int(number) for number in re.findall(r"\d+", release)[:2]] < [4, 17]:
        raise FlowrouteError(f"flowroute's routing rules need Linux 4.17 or later, not {release}")


def read_rules(netlink: Netlink) -> dict[int, list[Rule]]:
    """By family, in the order in which they apply. A kernel without IPv6 has no such key."""
    rules: dict[int, list[Rule]] = {}
    for raw in netlink.dump(RTM_GETRULE, bytes(12)):
        if raw[HEADER.size] in FAMILIES:
            message = decode(fibmsg, raw)
            suppress = message.get_attr("FRA_SUPPRESS_PREFIXLEN")
            mask = message.get_attr("FRA_FWMASK")
            rule = Rule(
                message.get_attr("FRA_PRIORITY") or 0,
                message.get_attr("FRA_TABLE") or message["table"],
                message.get_attr("FRA_FWMARK") or (0 if mask else None),
                mask,
                message.get_attr("FRA_SRC"),
                message.get_attr("FRA_OIFNAME"),
                None if suppress == _NO_SUPPRESSION else suppress,
                bool(message["flags"] & _INVERT),
                message.get_attr("FRA_PROTOCOL") == PROTOCOL,
            )
            rules.setdefault(message["family"], []).append(rule)
    return rules


def wanted_rules(
    family: int,
    exits: Sequence[Exit],
    kernel: KernelConfig,
    routing: bool,
    host: Host,
    present: Sequence[Rule],
) -> list[Rule]:
    first = max([kernel.first_priority, *(r.priority + 1 for r in present if _is_tunnel(r))])
    main, bound, marked, guard, source = (min(first + n, _LAST_BEFORE_MAIN) for n in range(5))
    mask = kernel.mark_mask
    routed = [e for e in exits if any(route.family == family for route in e.attachment.routes)]
    addresses = [(e, str(a)) for e in routed for a in e.addresses if family_of(a) == family]
    by_mark = [Rule(marked, e.table, e.mark, mask) for e in exits]
    by_mark += [Rule(guard, 0, e.mark, mask) for e in exits]
    if not routing:
        rules = [Rule(main, MAIN_TABLE, e.mark, mask, suppress=0) for e in exits] + by_mark
        if not host.default(family):  # or rp_filter would find no way back, and drop replies
            rules += [Rule(_AFTER_DEFAULT, e.table, source=address) for e, address in addresses]
        return rules
    return [
        Rule(main, MAIN_TABLE, suppress=0),
        # Only a socket that is bound to a device has an `oif` here: ping -I, a DHCP client.
        *(Rule(bound, e.table, device=e.interface) for e in exits),
        *by_mark,
        Rule(guard, 0, mask, mask),
        *(Rule(source, e.table, source=address) for e, address in addresses),
        # A local packet needs some route before it can be marked, and so does rp_filter.
        *(Rule(_AFTER_DEFAULT, e.table) for e in routed if not host.default(family)),
    ]


def _is_tunnel(rule: Rule) -> bool:
    """wg-quick and NetworkManager send all that lacks the tunnel's own mark into the tunnel."""
    return rule.inverted and rule.mark is not None and rule.priority <= _LAST_BEFORE_MAIN


def set_rules(netlink: Netlink, family: int, wanted: list[Rule], present: list[Rule]) -> None:
    """Adds before it deletes, so that no packet finds a gap."""
    ours = [rule for rule in present if rule.ours]
    added: list[Rule] = []
    removed: list[Rule] = []
    for priority in sorted({rule.priority for rule in wanted + ours}):
        old = [rule for rule in ours if rule.priority == priority]
        new = [rule for rule in wanted if rule.priority == priority]
        # Rules of one priority apply in the order of their adding, so all are added again. The
        # kernel takes duplicates, and a deletion takes the oldest match.
        peers = [r.ours for r in present if r.priority == priority and (r.ours or _is_tunnel(r))]
        if old != new or peers != sorted(peers):
            added += new
            removed += old
    for rule in added:
        netlink.request(RTM_NEWRULE, _rule_body(family, rule), NLM_F_CREATE)
    # Attributes left out of a deletion match anything, so within a priority the order must hold.
    for rule in sorted(removed, key=lambda rule: -rule.priority):
        with suppress(FileNotFoundError):
            netlink.request(RTM_DELRULE, _rule_body(family, rule))


def _rule_body(family: int, rule: Rule) -> bytes:
    bits = 32 if family == socket.AF_INET else 128
    fields = {
        "family": family,
        "action": _LOOKUP if rule.table else _UNREACHABLE,
        "src_len": bits if rule.source else 0,
    }
    attributes: dict[str, object] = {
        "FRA_PRIORITY": rule.priority,
        "FRA_TABLE": rule.table or None,
        "FRA_FWMARK": rule.mark,
        "FRA_FWMASK": rule.mask,
        "FRA_SRC": rule.source,
        "FRA_OIFNAME": rule.device,
        "FRA_SUPPRESS_PREFIXLEN": rule.suppress,
        "FRA_PROTOCOL": PROTOCOL,
    }
    return encode(fibmsg, fields, attributes)


def set_routes(netlink: Netlink, exits: Sequence[Exit], host: Host) -> tuple[bool, dict[str, str]]:
    """Returns whether anything changed, and why the kernel refused an uplink's route, if it did."""
    present = {(r.table, r.family): r for r in host.defaults if r.ours}
    changed = False
    refused = {}
    for exit in exits:
        for route in exit.attachment.routes:
            old = present.get((exit.table, route.family))
            try:
                if old is None or _path(old) != _path(route):
                    _add_route(netlink, exit.table, route)
                    changed = True
                present.pop((exit.table, route.family), None)
            except OSError as error:
                through = route.next_hop or exit.interface
                refused[exit.name] = f"the kernel refuses a route by {through}: {error.strerror}"
    for table, family in present:
        fields = {"family": family, "proto": PROTOCOL, "scope": _SCOPE_ANY}
        with suppress(ProcessLookupError):
            netlink.request(RTM_DELROUTE, encode(rtmsg, fields, {"RTA_TABLE": table}))
            changed = True
    return changed, refused


def _path(route: DefaultRoute) -> tuple[object, ...]:
    return route.index, route.next_hop, route.source


def _add_route(netlink: Netlink, table: int, route: DefaultRoute) -> None:
    fields = {"family": route.family, "proto": PROTOCOL, "type": 1}
    attributes: dict[str, object] = {
        "RTA_TABLE": table,
        "RTA_OIF": route.index,
        "RTA_PREFSRC": route.source,
    }
    if route.next_hop is None:
        fields["scope"] = _SCOPE_LINK
    elif family_of(route.next_hop) == route.family:
        attributes["RTA_GATEWAY"] = str(route.next_hop)
    else:
        attributes["RTA_VIA"] = {"family": socket.AF_INET6, "addr": str(route.next_hop)}
    flags = NLM_F_CREATE | NLM_F_REPLACE
    try:
        netlink.request(RTM_NEWROUTE, encode(rtmsg, fields, attributes), flags)
    except OSError as error:
        if error.errno not in (errno.ENETUNREACH, errno.EHOSTUNREACH) or route.next_hop is None:
            raise
        # Modems often hand out a /32 address and a next hop outside it.
        netlink.request(RTM_NEWROUTE, encode(rtmsg, fields | {"flags": _ONLINK}, attributes), flags)
