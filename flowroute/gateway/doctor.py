"""Checks that this host can do what the configuration asks. It changes nothing."""

import os
import pwd
import stat
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import psutil

from flowroute.config.model import Config
from flowroute.config.units import format_duration, format_size
from flowroute.control import NotRunning, ask
from flowroute.errors import FlowrouteError
from flowroute.gateway.token_file import read_token
from flowroute.links.discovery import Attachment, Host, attachment, read_host
from flowroute.links.egress import Egress
from flowroute.links.inventory import interfaces
from flowroute.links.netlink import Netlink, may_administer
from flowroute.routing import clashes, sysctl
from flowroute.routing.firewall import choose_backend
from flowroute.routing.ledger import Ledger, mark_of
from flowroute.sending.dial import DialError, check_receiver

_NET_ADMIN, _NET_RAW, _LEASE = 12, 13, 28
_LOW_DISK = 200_000_000
_CAPABILITY_MEND = "Run it from the packaged service, or as root."


@dataclass(frozen=True, slots=True)
class Finding:
    """Scripts rely on the codes, which docs/operating.md lists."""

    level: Literal["ok", "warning", "error"]
    code: str
    text: str
    mend: str = ""


def examine(config: Config) -> Iterator[Finding]:
    with Netlink() as netlink:
        host = read_host(netlink)
    clashing = clashes.in_routing(config.kernel) + clashes.in_firewall(config.kernel)
    status = None
    try:
        status = ask(config.socket, "status", flows=0)
        yield Finding("ok", "gateway", f"the gateway is running as process {status['pid']}")
    except NotRunning:
        mend = "Start it with `systemctl enable --now flowroute`, or `flowroute run`."
        yield Finding("warning", "gateway", "no gateway is running", mend)
    except FlowrouteError as error:
        yield Finding("error", "gateway", str(error), "See `journalctl -u flowroute`.")
    for warning in status["warnings"] if status else config.warnings:
        if warning not in clashing:
            yield Finding("warning", "reported", warning)
    held = _capabilities(status["pid"] if status else os.getpid())
    yield from _check_capabilities(config, held, "the gateway" if status else "this user")
    attached = {name: attachment(uplink, host) for name, uplink in config.uplinks.items()}
    for name, link in status["uplinks"].items() if status else ():
        if link["health"] in ("asleep", "waking") and name in attached:
            del attached[name]
            yield Finding("ok", "uplink", f"{name}: it is {link['health']}, so it is not tried")
    yield from _check_uplinks(config, attached)
    yield from _check_rp_filter(config, will_loosen=not status and _NET_ADMIN in held)
    yield from _check_clashes(clashing)
    if config.routing:
        yield _check_firewall(config)
        yield from _check_lan(config.routing.lan, host)
    yield _check_disk("state", config.state)
    if config.receiver:
        yield _check_disk("spool", config.spool)
        yield _check_inotify(config.spool)
        yield from _check_receiver(config, config.receiver.token_file, attached, status)
    elif not config.probe.targets:
        text = "nothing tests the uplinks, so one that dies silently will not be noticed"
        yield Finding("warning", "probe-targets", text, "Set `targets` under [probe].")


def _capabilities(pid: int) -> set[int]:
    with suppress(OSError):
        words = Path(f"/proc/{pid}/status").read_text(errors="replace").split()
        bits = int(words[words.index("CapEff:") + 1], 16)
        return {bit for bit in range(64) if bits >> bit & 1}
    return set()


def _check_capabilities(config: Config, held: set[int], who: str) -> Iterator[Finding]:
    wanted = [(_NET_ADMIN, "NET_ADMIN", "make rules and routes")]
    if config.probe.targets or config.routing:
        wanted.append((_NET_RAW, "NET_RAW", "send ICMP and ARP probes"))
    if config.receiver:
        wanted.append((_LEASE, "LEASE", "tell when another user's file is finished"))
    missing = [entry for entry in wanted if entry[0] not in held]
    for bit, name, use in missing:
        fatal = bit == _NET_ADMIN and config.routing
        text = f"{who} lacks CAP_{name}, so cannot {use}"
        yield Finding("error" if fatal else "warning", "capabilities", text, _CAPABILITY_MEND)
    if not missing:
        names = ", ".join(f"CAP_{name}" for _, name, _ in wanted)
        yield Finding("ok", "capabilities", f"{who} has {names}")


def _check_uplinks(config: Config, attached: Mapping[str, Attachment]) -> Iterator[Finding]:
    for name, found in attached.items():
        interface = config.uplinks[name].interface
        if found.device is None:
            known = ", ".join(each.name for each in interfaces())
            mend = f"Plug it in, or correct uplinks.{name}.interface; this host has {known}."
            yield Finding("error", "uplink", f"{name}: {found.fault}", mend)
        elif found.fault:
            mend = "Connect it with the host's network manager; flowroute configures no interface."
            yield Finding("error", "uplink", f"{name}: {found.fault}", mend)
        elif not found.routes and not found.loopback:
            mend = f"Give it a default route with any metric, or set uplinks.{name}.next_hops."
            yield Finding("warning", "next-hop", f"{name}: {interface} has no next hop", mend)
        else:
            hops = "".join(f", next hop {hop}" for r in found.routes if (hop := r.next_hop))
            addresses = ", ".join(map(str, found.device.addresses))
            yield Finding("ok", "uplink", f"{name}: {interface} has {addresses}{hops}")


def _check_rp_filter(config: Config, will_loosen: bool) -> Iterator[Finding]:
    def mode(interface: str) -> int:
        return max(sysctl.read(f"ipv4/conf/{name}/rp_filter") or 0 for name in ("all", interface))

    strict = [link.interface for link in config.uplinks.values() if mode(link.interface) == 1]
    if not strict:
        yield Finding("ok", "rp-filter", "reverse-path filtering lets replies in on every uplink")
    elif will_loosen:
        text = f"rp_filter is strict on {', '.join(strict)}; the gateway loosens it while it runs"
        yield Finding("ok", "rp-filter", text)
    else:
        for interface in strict:
            mend = f"Run `sysctl net/ipv4/conf/{interface}/rp_filter=2`, and add it to sysctl.d."
            yield Finding(
                "error", "rp-filter", f"strict rp_filter drops replies on {interface}", mend
            )


def _check_clashes(found: list[str]) -> Iterator[Finding]:
    for code, key, thing in (
        ("mark-clash", "mark_mask", "mark bits"),
        ("table-clash", "first_table", "routing tables"),
        ("priority-clash", "first_priority", "rule priorities"),
    ):
        theirs = [clash.rpartition(": set ") for clash in found if f"[kernel] {key}" in clash]
        yield from (Finding("error", code, text, f"Set {mend}.") for text, _, mend in theirs)
        if not theirs:
            yield Finding("ok", code, f"no other program was found using flowroute's {thing}")


def _check_firewall(config: Config) -> Finding:
    try:
        backend = choose_backend(config, Ledger(config.state))
        if not may_administer():
            return Finding("ok", "firewall", f"{backend.name} is installed; only root can try it")
        backend.read()
    except FlowrouteError as error:
        mend = "Install nftables and a kernel that has it, or set routing.backend."
        return Finding("error", "firewall", str(error), mend)
    return Finding("ok", "firewall", f"{backend.name} works")


def _check_lan(lan: tuple[str, ...], host: Host) -> Iterator[Finding]:
    for name in lan:
        if name not in host.devices:
            yield Finding("error", "lan", f"there is no interface {name}", "Correct routing.lan.")
    devices = [host.devices[name] for name in lan if name in host.devices]
    versions = {address.version for device in devices for address in device.addresses}
    for version, key in ((4, "ipv4/ip_forward"), (6, "ipv6/conf/all/forwarding")):
        if version in versions and sysctl.read(key):
            yield Finding("ok", "forwarding", f"IPv{version} forwarding is on")
        elif version in versions:
            text = f"IPv{version} forwarding is off, so the LAN cannot get out"
            mend = f"Run `sysctl net.{key.replace('/', '.')}=1`, and add it to sysctl.d."
            yield Finding("error" if version == 4 else "warning", "forwarding", text, mend)


def _check_disk(what: str, path: Path) -> Finding:
    nearest = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    if not nearest.is_dir():
        return Finding("error", "disk", f"{nearest} is not a folder", f"Correct `{what}`.")
    free, counts = psutil.disk_usage(str(nearest)).free, os.statvfs(nearest)
    text = f"the {what} folder {path} has {format_size(free)} free"
    if counts.f_flag & os.ST_RDONLY and what == "state":
        return Finding("error", "disk", f"{path} is read-only", "Put `state` on a writable disk.")
    if counts.f_files and counts.f_favail < 100:
        return Finding("error", "disk", f"{text}, but no inodes", "Remove files from that disk.")
    if free < _LOW_DISK:
        mend = 'Make room, or set after = "delete" in the policies.'
        return Finding("error" if free < 1_000_000 else "warning", "disk", text, mend)
    return Finding("ok", "disk", text)


def _check_inotify(spool: Path) -> Finding:
    try:
        limit = int(Path("/proc/sys/fs/inotify/max_user_watches").read_text())
    except OSError:
        return Finding("warning", "inotify", "this kernel shows no inotify", "Use one that has it.")
    folders = sum(1 for _ in islice(os.walk(spool), limit))
    text = f"the spool needs {folders} of a user's {limit} inotify watches"
    if folders > 0.8 * limit:
        mend = f"Run `sysctl fs.inotify.max_user_watches={4 * limit}`, and add it to sysctl.d."
        return Finding("warning", "inotify", f"{text}; past the limit it is polled", mend)
    return Finding("ok", "inotify", text)


def _check_receiver(
    config: Config, file: Path, attached: Mapping[str, Attachment], status: Mapping[str, Any] | None
) -> Iterator[Finding]:
    try:
        token = read_token(file)
    except FlowrouteError as error:
        mend = f"Put the line that `flowroute invite` prints on the receiver in {file}."
        yield Finding("error", "token", str(error), mend)
        return
    if file.stat().st_mode & stat.S_IROTH:
        mend = f"Give it to the gateway's group, then run `chmod 640 {file}`."
        yield Finding("warning", "token", "every user can read the token", mend)
    if config.path == Config(uplinks={}).path and _hidden_from_service(file):
        mend = f"Run `chgrp flowroute {file}` and `chmod 640 {file}`."
        yield Finding("error", "token", "the service's user cannot read the token", mend)
    # While the gateway runs, its marks reach links that have no route in the main table.
    numbers = Ledger(config.state).uplinks if status and may_administer() else {}

    def dial(name: str) -> Finding:
        mark = mark_of(numbers.get(name, 0), config.kernel)
        egress = Egress(config.uplinks[name].interface, attached[name].families, mark)
        try:
            rtt = format_duration(check_receiver(token, egress))
        except DialError as error:
            mend = f"Check this link, and that {token.address} is served and open in the firewall."
            return Finding("error", "receiver", f"{name}: {error}", mend)
        return Finding("ok", "receiver", f"{name}: {token.address} accepts the token, in {rtt}")

    links = status["uplinks"] if status else {}
    spared = {name for name, link in links.items() if link["state"] in ("drained", "spent")}
    with ThreadPoolExecutor(len(config.uplinks)) as threads:
        yield from threads.map(
            dial, [n for n in attached if not attached[n].fault and n not in spared]
        )


def _hidden_from_service(file: Path) -> bool:
    """Root, who runs doctor, can read what the packaged service cannot."""
    try:
        user = pwd.getpwnam("flowroute")
    except KeyError:
        return False
    found = file.stat()
    if found.st_uid == user.pw_uid:
        return not found.st_mode & stat.S_IRUSR
    member = found.st_gid in os.getgrouplist(user.pw_name, user.pw_gid)
    return not found.st_mode & (stat.S_IRGRP if member else stat.S_IROTH)
