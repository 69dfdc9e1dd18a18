"""Reads the links and flows that `flowroute simulate` is to play."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from flowroute.config import units
from flowroute.config.model import DEFAULT_POLICY, Config, Policy, UplinkConfig
from flowroute.config.policies import read_policy
from flowroute.config.table import Table, integer, named, positive, price
from flowroute.planning.carriers import Carrier
from flowroute.planning.model import Uplink
from flowroute.planning.power import draw
from flowroute.planning.simulation import Demand

_OWN_POLICY = ("class", "prefer", "uplinks", "require", "delivery")
SCHEMA = {
    "": ("uplinks", "flows"),
    "uplinks.*": (
        "bandwidth",
        "rtt",
        "jitter",
        "loss",
        "cost_per_gb",
        "power",
        "wake_time",
        "wake_energy",
    ),
    "flows.*": ("size", "rate", "duration", "start", "count", "policy", *_OWN_POLICY),
    "flows.*.require": ("bandwidth", "rtt", "jitter", "loss"),
    "flows.*.delivery": ("bundle", "deadline"),
}
_MOST_FLOWS = 1000

EXAMPLE = """\
# With -c, the uplinks, policies and [selector] settings of that configuration apply, and this
# file adds to them.

[uplinks.wifi]
bandwidth = "5 Mbit/s"
rtt = "65 ms"                # also jitter and loss; each is 0 if left out
cost_per_gb = 0.01
power = "210 mW"

[uplinks.lte]
bandwidth = "12 Mbit/s"
rtt = "83 ms"
cost_per_gb = 2.0
power = "1726 mW"
wake_time = "0.5 s"          # for files with a deadline or a bundle, it starts asleep
wake_energy = "1 J"

[uplinks.umts]
bandwidth = "3.5 Mbit/s"
rtt = "345 ms"
cost_per_gb = 10.0
power = "1678 mW"

# A flow with a size is a file. Its policy is the one that `policy` names, or the one written
# here with class, prefer, uplinks and require, or else the first that matches its name.
[flows."ecg/1.dat"]
size = "4 MB"
count = 4
class = "realtime-data"
prefer = "cost"
require = { bandwidth = "1.5 Mbit/s" }

[flows."camera/clip.mp4"]
size = "20 MB"
count = 3
start = "2 s"
prefer = "energy"
require = { bandwidth = "3 Mbit/s" }

[flows."logs.tar"]
size = "30 MB"
class = "scavenger"
prefer = "cost"
uplinks = ["wifi", "lte"]

# A flow with a rate is another program's stream, which cannot be made to wait.
[flows.call]
rate = "90 kbit/s"
duration = "30 s"
class = "realtime-voice"
prefer = "performance"

# Files with a deadline or a bundle are planned apart from the rest, by [deadlines].
[flows."quake.seed"]
size = "6 MB"
prefer = "energy"
delivery = { bundle = true, deadline = "5 s" }

[flows."archive.tar"]
size = "3 GB"
start = "10 s"
prefer = "cost"
delivery = { bundle = true }
"""


@dataclass(frozen=True, slots=True)
class Scenario:
    uplinks: list[Uplink]
    demands: list[Demand]
    carriers: list[Carrier]


def read_scenario(top: Table, config: Config) -> Scenario:
    """Raises ConfigError."""
    links, flows = top.table("uplinks"), top.table("flows")
    names = list(dict.fromkeys([*config.uplinks, *links.names()]))
    if not names:
        raise top.error("uplinks", "none is given; add [uplinks.NAME], or name a file with -c")
    if not flows.names():
        raise top.error("flows", 'none is given; add [flows.NAME] with size = "1 MB"')
    for section, tables in (("uplinks", links), ("flows", flows)):
        if "" in tables:
            raise top.error(section, "one has an empty name; give it another")
    uplinks = [_uplink(name, links.table(name), config.uplinks.get(name)) for name in names]
    demands: dict[str, Demand] = {}
    for name in flows.names():
        table = flows.table(name)
        demand = _demand(name, table, _policy(name, table, config, names))
        count = table.get("count", integer(1, _MOST_FLOWS), 1)
        for copy in [name] if count == 1 else [f"{name} #{n + 1}" for n in range(count)]:
            if copy in demands:
                raise flows.error(name, f'another flow is also called "{copy}"; rename one')
            demands[copy] = replace(demand, name=copy)
        if len(demands) > _MOST_FLOWS:
            raise top.error("flows", f"more than {_MOST_FLOWS} in all; describe fewer")
    carriers = [_carrier(link, links.table(link.name), config) for link in uplinks]
    return Scenario(uplinks, list(demands.values()), carriers)


def open_scenario(path: Path | None) -> Table:
    """The file, or the example."""
    if path is not None:
        return Table.read(path, SCHEMA)
    import tomllib

    return Table(Path("the example"), SCHEMA, tomllib.loads(EXAMPLE))


def _uplink(name: str, table: Table, configured: UplinkConfig | None) -> Uplink:
    known = configured or UplinkConfig(name, "")
    rate = positive(units.parse_rate)
    if known.bandwidth is None:
        bandwidth = table.need("bandwidth", rate, '"12 Mbit/s"')
    else:
        bandwidth = table.get("bandwidth", rate, known.bandwidth)
    return Uplink(
        name,
        bandwidth,
        rtt=table.get("rtt", units.parse_duration, 0.0),
        jitter=table.get("jitter", units.parse_duration, 0.0),
        loss=table.get("loss", units.parse_share, 0.0),
        cost_per_gb=table.get("cost_per_gb", price, known.cost_per_gb),
        power=table.get("power", units.parse_power, draw(known, bandwidth)),
    )


def _carrier(link: Uplink, table: Table, config: Config) -> Carrier:
    known = config.uplinks.get(link.name) or UplinkConfig(link.name, "")
    radio = known.radio
    return Carrier(
        link,
        config.deadlines.margin,
        table.get("wake_time", units.parse_duration, radio.wake_time if radio else 0.0),
        table.get("wake_energy", units.parse_energy, radio.wake_energy if radio else 0.0),
        known.quota or math.inf,
        known.conflicts,
    )


def _demand(name: str, table: Table, policy: Policy) -> Demand:
    start = table.get("start", units.parse_duration, 0.0)
    if "rate" not in table and "duration" not in table:
        size = table.need("size", positive(units.parse_size), '"1 MB"')
        return Demand(name, policy, size=size, start=start)
    if "size" in table:
        raise table.error("size", "give a size, or a rate and a duration, but not both")
    rate = table.need("rate", positive(units.parse_rate), '"90 kbit/s"')
    duration = table.need("duration", positive(units.parse_duration), '"30 s"')
    return Demand(name, policy, rate=rate, duration=duration, start=start)


def _policy(name: str, table: Table, config: Config, uplinks: list[str]) -> Policy:
    written = [key for key in _OWN_POLICY if key in table]
    if "policy" in table:
        if written:
            raise table.error(written[0], "the named policy decides this; take one of the two out")
        if not config.policies:
            raise table.error("policy", "no policies are loaded; name a configuration with -c")
        policies = {policy.name: policy for policy in (*config.policies, DEFAULT_POLICY)}
        return policies[table.need("policy", named("policy", policies), '"ecg"')]
    if not written:
        return DEFAULT_POLICY if "rate" in table else config.policy_for_file(name)
    policy = read_policy(table, uplinks)
    return replace(policy, name=f"{policy.traffic_class}, {policy.prefer}")
