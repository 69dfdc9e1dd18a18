"""Reads the gateway's configuration and its policies."""

import itertools
import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from flowroute.config import addresses, deadlines, model, pacing, units
from flowroute.config.patterns import compile_patterns
from flowroute.config.policies import load_policies, read_patterns
from flowroute.config.reading import read_text
from flowroute.config.table import Table, integer, one_of, positive, price
from flowroute.errors import ConfigError
from flowroute.text import printable

SCHEMA = {
    "": (
        *("spool", "state", "socket", "policies", "receiver", "files", "routing", "kernel"),
        *("probe", "hooks", "selector", "metrics", "uplinks", "deadlines", "forecast"),
        *pacing.SCHEMA,
    ),
    "receiver": ("token_file",),
    "files": ("idle", "ignore"),
    "routing": ("backend", "lan"),
    "kernel": ("mark_mask", "first_table", "first_priority", "hook_priority"),
    "probe": ("targets", "quorum", "http", "http_host", "http_status"),
    "hooks": ("folder", "timeout"),
    "selector": (
        *("algorithm", "time_limit"),
        *("greedy_start", "reduced_diversification", "oscillation"),
    ),
    "metrics": ("listen",),
    "uplinks.*": (
        *("interface", "bandwidth", "cost_per_gb", "power", "quota", "quota_reset_day"),
        *("metered", "congestion_control", "next_hops", "power_curve", "radio", "conflicts"),
    ),
    "uplinks.*.power_curve": ("channel", "transmit", "circuit"),
    **deadlines.SCHEMA,
    **pacing.SCHEMA,
}
BACKENDS = ("auto", "nftables", "iptables", "iptables-nft", "iptables-legacy")
ALGORITHMS = ("auto", "sts", "tabu", "oriented-tabu", "annealing", "brute-force", "random")
# Only names that programs give to files that they are about to rename or remove. "*~" and "*.temp"
# are left out on purpose: journald's rescued logs and thermometers' readings end that way.
DEFAULT_IGNORE = (
    *("*.tmp", "*.part", "*.partial", "*.filepart", "*.crdownload"),
    *(".*.sw[opx]", ".#*", ".~lock.*#", ".~tmp~/", ".fuse_hidden*", "/lost+found/"),
)
_DEFAULT = model.Config(uplinks={})
_POLICIES = _DEFAULT.path.with_name("policies")
_LONGEST_SOCKET_PATH = 107  # sun_path, less its terminator
_CONGESTION_CONTROLS = ("cubic", "bbr", "reno", "hybla", "westwood")


def load(path: Path) -> model.Config:
    """Raises ConfigError. Relative paths in the file are taken from its own folder."""
    top = Table.read(_located(path), SCHEMA)
    warnings: list[str] = []
    uplinks = _uplinks(top)
    hooks, metrics = top.table("hooks"), top.table("metrics")
    config = model.Config(
        uplinks=uplinks,
        policies=_policies(top, uplinks, warnings),
        path=top.file,
        spool=_path(top, "spool", _DEFAULT.spool),
        state=_path(top, "state", _DEFAULT.state),
        socket=_socket(top),
        receiver=_receiver(top.table("receiver")) if "receiver" in top else None,
        files=_files(top.table("files")),
        routing=_routing(top.table("routing"), uplinks) if "routing" in top else None,
        kernel=_kernel(top.table("kernel"), len(uplinks)),
        probe=_probe(top.table("probe")),
        hooks=model.HooksConfig(
            _path(hooks, "folder", Path()) if "folder" in hooks else None,
            hooks.get("timeout", positive(units.parse_duration), _DEFAULT.hooks.timeout),
        ),
        selector=_selector(top.table("selector")),
        deadlines=deadlines.read_deadlines(top.table("deadlines")),
        forecast=deadlines.read_forecast(top.table("forecast")),
        pacing=pacing.read_pacing(top.table("pacing")),
        promises=pacing.read_promises(top.table("promises")),
        metrics=(
            metrics.get("listen", addresses.parse_listen, ("127.0.0.1", 9464))
            if "metrics" in top
            else None
        ),
    )
    _keep_secrets_out_of_spool(top, config)
    return replace(config, warnings=(*warnings, *_patterns_with_the_spools_path(config)))


def socket_path(path: Path) -> Path:
    """Where the gateway answers, even while the rest of its configuration is wrong."""
    return _socket(_salvage(path))


def state_path(path: Path) -> Path:
    return _path(_salvage(path), "state", _DEFAULT.state)


def _salvage(path: Path) -> Table:
    """The paths at the top of the file, read line by line so that no mistake hides them."""
    path = _located(path)
    values: dict[str, object] = {}
    for line in itertools.takewhile(_before_tables, read_text(path).split("\n")):
        try:
            values |= tomllib.loads(line)
        except (ValueError, RecursionError):
            if re.match(r"\W*(socket|state)\b", line):
                return Table.read(path, {})
    return Table(path, {}, values)


def _before_tables(line: str) -> bool:
    return not line.lstrip().startswith("[")


def _located(path: Path) -> Path:
    path = Path(os.path.abspath(path))
    try:
        path.lstat()
    except FileNotFoundError:
        raise ConfigError(
            printable(f"{path}: no such file; `flowroute init` writes one, and -c names another")
        ) from None
    except OSError:
        pass  # reading it says why
    return path


def _path(table: Table, key: str, default: Path) -> Path:
    def parse(text: str) -> Path:
        if not text.strip() or text.startswith("~"):
            raise ValueError(f'write "{text}" as a full path, such as "{default.absolute()}"')
        return Path(os.path.normpath(table.file.parent / text))

    return table.get(key, parse, default)


def _socket(top: Table) -> Path:
    path = _path(top, "socket", _DEFAULT.socket)
    if len(os.fsencode(path.name)) > _LONGEST_SOCKET_PATH - len("/proc/self/fd/1000000/"):
        raise top.error("socket", "the file's name is too long for a socket; shorten it")
    return path


def _policies(
    top: Table, uplinks: dict[str, model.UplinkConfig], warnings: list[str]
) -> tuple[model.Policy, ...]:
    folder = _path(top, "policies", _POLICIES)
    if os.path.isdir(folder):
        return load_policies(folder, uplinks, warnings)
    if "policies" in top or os.path.lexists(folder):
        # Carrying on would send data over uplinks that its policy forbids.
        raise top.error("policies", f"{folder} is not a folder; create it, or name another")
    return ()


def _uplinks(top: Table) -> dict[str, model.UplinkConfig]:
    tables = top.table("uplinks")
    if not tables.names():
        raise top.error("uplinks", 'none is given; add [uplinks.NAME] with interface = "eth0"')
    uplinks: dict[str, model.UplinkConfig] = {}
    for name in tables.names():
        if name in SCHEMA["uplinks.*"]:
            raise tables.error(name, "it belongs under [uplinks.NAME], with a name that you choose")
        if not re.fullmatch(r"\w[\w.-]{0,31}", name, re.ASCII):
            raise tables.error(name, 'name an uplink with at most 32 letters, digits and ".-_"')
        table = tables.table(name)
        uplink = _uplink(name, table)
        for other in uplinks.values():
            if other.name.lower() == name.lower():
                raise tables.error(name, f"differs from {other.name} only in case; rename one")
            if other.interface == uplink.interface:
                raise table.error("interface", f"uplink {other.name} has it too; give each its own")
        uplinks[name] = uplink
    return deadlines.with_conflicts(tables, uplinks)


def _uplink(name: str, table: Table) -> model.UplinkConfig:
    cost = table.get("cost_per_gb", price, 0.0)
    quota = table.get("quota", positive(units.parse_size), None)
    next_hops = table.each("next_hops", addresses.parse_address)
    if len({hop.version for hop in next_hops}) < len(next_hops):
        raise table.error("next_hops", "give at most one address for each IP version")
    return model.UplinkConfig(
        name=name,
        interface=table.need("interface", addresses.parse_interface, '"eth0"'),
        bandwidth=table.get("bandwidth", positive(units.parse_rate), None),
        cost_per_gb=cost,
        power=table.get("power", units.parse_power, 0.0),
        quota=quota,
        quota_reset_day=table.get("quota_reset_day", integer(1, 31), 1),
        power_curve=_power_curve(table.table("power_curve")) if "power_curve" in table else None,
        metered=table.flag("metered", quota is not None or cost >= 0.1),
        congestion_control=table.get("congestion_control", one_of(_CONGESTION_CONTROLS), "cubic"),
        next_hops=next_hops,
        radio=deadlines.read_radio(table.table("radio")) if "radio" in table else None,
    )


def _power_curve(table: Table) -> model.PowerCurve:
    return model.PowerCurve(
        channel=table.need("channel", positive(units.parse_frequency), '"10 MHz"'),
        transmit=table.need("transmit", positive(units.parse_power), '"900 mW"'),
        circuit=table.need("circuit", units.parse_power, '"10 mW"'),
    )


def _receiver(table: Table) -> model.ReceiverConfig:
    return model.ReceiverConfig(_path(table, "token_file", model.ReceiverConfig().token_file))


def _files(table: Table) -> model.FilesConfig:
    return model.FilesConfig(
        idle=table.get("idle", positive(units.parse_duration), _DEFAULT.files.idle),
        ignore=(
            read_patterns(table, "ignore")
            if "ignore" in table
            else compile_patterns(DEFAULT_IGNORE)
        ),
    )


def _routing(table: Table, uplinks: dict[str, model.UplinkConfig]) -> model.RoutingConfig:
    lan = table.each("lan", addresses.parse_interface)
    for uplink in uplinks.values():
        if uplink.interface in lan:
            raise table.error(
                "lan", f"{uplink.interface} is uplink {uplink.name}; take it out here"
            )
    backend = table.get("backend", one_of(BACKENDS), "auto")
    return model.RoutingConfig(backend, lan)


def _kernel(table: Table, uplinks: int) -> model.KernelConfig:
    default = _DEFAULT.kernel
    mask = table.get("mark_mask", integer(1, 0xFFFFFFFF), default.mark_mask)
    marks = mask // (mask & -mask)
    if marks & (marks + 1):
        raise table.error("mark_mask", "its bits must be adjacent, as in 0x3f000000")
    if marks <= uplinks:
        raise table.error("mark_mask", f"too few bits for {uplinks} uplinks; set more of them")
    return model.KernelConfig(
        mark_mask=mask,
        # Tables 253 to 255 and the rules at 0 and from 32766 are the kernel's own.
        first_table=table.get("first_table", integer(256, 2**31 - 1), default.first_table),
        first_priority=table.get("first_priority", integer(1, 32000), default.first_priority),
        # After connection tracking (-200), which restores marks, and before DNAT (-100).
        hook_priority=table.get("hook_priority", integer(-199, -101), default.hook_priority),
    )


def _probe(table: Table) -> model.ProbeConfig:
    targets = table.each("targets", addresses.parse_target)
    quorum = table.get("quorum", integer(1, 1000), 1)
    if quorum > len(targets) + 1:
        raise table.error("quorum", "more than the targets and the receiver together; lower it")
    for key in ("http_host", "http_status"):
        if key in table and "http" not in table:
            raise table.error(key, 'needs a line such as http = "http://203.0.113.10/"')
    return model.ProbeConfig(
        targets=targets,
        quorum=quorum,
        http=table.get("http", addresses.parse_http_url, None),
        http_host=table.get("http_host", addresses.parse_host, None),
        http_status=table.get("http_status", integer(100, 599), None),
    )


def _selector(table: Table) -> model.SelectorConfig:
    default = _DEFAULT.selector
    return model.SelectorConfig(
        algorithm=table.get("algorithm", one_of(ALGORITHMS), default.algorithm),
        time_limit=table.get("time_limit", positive(units.parse_duration), default.time_limit),
        greedy_start=table.flag("greedy_start", True),
        reduced_diversification=table.flag("reduced_diversification", True),
        oscillation=table.flag("oscillation", True),
    )


def _keep_secrets_out_of_spool(top: Table, config: model.Config) -> None:
    if config.receiver is None:
        return
    spool = os.path.realpath(config.spool)
    for what, path in (("state folder", config.state), ("token", config.receiver.token_file)):
        if Path(os.path.realpath(path)).is_relative_to(spool):
            raise top.error("spool", f"holds the {what}, which would be sent; move {path} out")


def _patterns_with_the_spools_path(config: model.Config) -> Iterator[str]:
    """They are valid, and match nothing that their writer meant."""
    owners = {f"policy {policy.name}": policy.match.files for policy in config.policies}
    for owner, patterns in {"files.ignore": config.files.ignore, **owners}.items():
        for text in patterns.written:
            if text.startswith(f"{config.spool}/"):
                yield printable(
                    f'{owner}: the pattern "{text}" is matched within the spool;'
                    f' write "{text.removeprefix(str(config.spool))}"'
                )
