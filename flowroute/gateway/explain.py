"""Why a file or a connection gets its policy and its uplinks."""

import os
import re
import socket
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowroute.config import addresses
from flowroute.config.matching import Connection, policy_for_connection
from flowroute.config.model import Config, Policy
from flowroute.config.patterns import compile_patterns
from flowroute.config.table import one_of
from flowroute.errors import ConfigError
from flowroute.gateway.uplinks.helm import flow_key
from flowroute.planning.model import Choice, Flow
from flowroute.planning.selector import judge, select

if TYPE_CHECKING:
    from flowroute.gateway.daemon import Gateway

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_BARRED = "it has no route, is behind a portal, or broke a requirement a moment ago"
_PROTOCOL = re.compile(rf"({'|'.join(addresses.PROTOCOLS)})(?:://|[: /])(.*)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Question:
    target: str
    folder: str = "/"  # where a relative path is looked for, before the spool
    source: str | None = None
    dscp: str | None = None


@dataclass(frozen=True, slots=True)
class _Subject:
    name: str
    policy: Policy
    connection: Connection | None
    matched: str
    passed: dict[str, str]
    untouched: str | None  # why flowroute leaves it alone


def explain_policy(config: Config, question: Question) -> dict[str, Any]:
    """As much as can be said with no gateway running."""
    return _about(_subject(config, question))


def explain(gateway: "Gateway", question: Question) -> dict[str, Any]:
    subject = _subject(gateway.config, question)
    if subject.untouched:
        return _about(subject)
    answer = _about(subject)
    flow, choice, answer["file"] = _planned(gateway, subject)
    answer["load_bps"] = max(flow.load, subject.policy.require.bandwidth or 0.0)
    uplinks = gateway.planner.problem.uplinks
    answer["selector"] = {
        "algorithm": gateway.planner.problem.settings.algorithm,
        "gap": gateway.planner.plan.gap,
    }
    figures = {link.name: asdict(link) for link in uplinks}
    # The selector knows only that a link is barred. Judged without the bar, it shows why.
    judged = judge(uplinks, replace(flow, policy=subject.policy, barred=frozenset()))
    judged.sort(key=lambda verdict: bool(verdict.excluded or verdict.uplink in flow.barred))
    verdicts = {v.uplink: figures[v.uplink] | asdict(v) for v in judged}
    for verdict in judged:
        if verdict.uplink in flow.barred and not verdict.excluded:
            if not subject.connection:
                verdicts[verdict.uplink]["excluded"] = "it has no connection to the receiver"
            elif not verdict.unmet:
                verdicts[verdict.uplink]["excluded"] = _BARRED
    for name, link in gateway.network.table.snapshot().items():
        if name not in verdicts:
            spared = {"drained": "drained", "spent": "its quota is spent", None: None}
            why = spared[gateway.usage.spared(name)] or f"{link.state}: {link.reason}"
            verdicts[name] = {"uplink": name, "excluded": why}
    if subject.connection:
        # The plan only advises: calls stay together, and busy policies spread.
        routed = gateway.network.status()["policies"][subject.policy.name]
        version = subject.connection.destination.version
        answer["shares"] = routed["uplinks" if version == 4 else "uplinks_ipv6"]
    elif gateway.shipping:
        key = answer["file"] and answer["file"]["flow"]
        stages = gateway.shipping.steering.stages
        answer["schedule"] = [
            line for stage in stages for line in stage.explain(key, subject.policy)
        ]
    return answer | {"uplinks": list(verdicts.values()), "choice": asdict(choice)}


def _about(subject: _Subject) -> dict[str, Any]:
    policy = subject.policy
    return {
        "kind": "connection" if subject.connection else "file",
        "name": subject.name,
        "untouched": subject.untouched,
        "policy": policy.name,
        "matched": subject.matched,
        "passed": subject.passed,
        "class": str(policy.traffic_class),
        "prefer": str(policy.prefer),
        "require": asdict(policy.require),
        "allowed": policy.uplinks,
        "file": None,
        "load_bps": None,
        "uplinks": None,
        "choice": None,
        "shares": None,
        "selector": None,
        "schedule": [],
    }


def _planned(gateway: "Gateway", subject: _Subject) -> tuple[Flow, Choice, dict[str, Any] | None]:
    """The flow that the plan holds for it, or else what a new one would be given."""
    problem, plan, policy = gateway.planner.problem, gateway.planner.plan, subject.policy
    file = None
    key: str | None
    if subject.connection:
        family = _FAMILIES[subject.connection.destination.version]
        links = gateway.network.table.snapshot().values()
        reach = {link.name for link in links if link.egress and family in link.egress.families}
        key = flow_key(policy.name)
    else:
        assert gateway.shipping
        reach = set(gateway.shipping.receiver()["connected"])
        file = next((f for f in gateway.shipping.files() if f.name == subject.name), None)
        key = file.flow if file else None
    flow = next((flow for flow in problem.flows if flow.key == key), None)
    if flow is None:
        barred = frozenset(gateway.config.uplinks.keys() - reach)
        load = policy.require.bandwidth or 0.0
        flow = Flow("explain", policy, load, None, barred, can_wait=subject.connection is None)
        # The loop waits for this, so it gets no more time than a plan usually takes.
        settings = replace(problem.settings, time_limit=min(problem.settings.time_limit, 0.02))
        plan = select(problem.uplinks, [*problem.flows, flow], settings)
    return flow, plan.choices[flow.key], asdict(file) if file else None


def _subject(config: Config, question: Question) -> _Subject:
    connection = _connection(config, question)
    if connection is None:
        return _file(config, _spool_name(config, question))
    policy, passed = policy_for_connection(config.policies, connection)
    name = f"{connection.protocol} to {connection.destination}"
    name += f" port {connection.port}" if connection.port else ""
    name += f" from {connection.source}" if connection.source else ""
    name += f" with DSCP {connection.dscp}" if connection.dscp else ""
    matched = "the first that matches" if policy in config.policies else "no policy matches"
    untouched = None if config.routing else "the configuration has no [routing] table"
    return _Subject(name, policy, connection, matched, passed, untouched)


def _file(config: Config, name: str) -> _Subject:
    def culprit(patterns: tuple[str, ...]) -> str | None:
        return next((text for text in patterns if compile_patterns([text]).match(name)), None)

    policy = config.policy_for_file(name)
    pattern = culprit(policy.match.files.written)
    untouched = None
    if config.receiver is None:
        untouched = "the configuration has no [receiver] table"
    elif ignored := culprit(config.files.ignore.written):
        untouched = f'it matches "{ignored}" of files.ignore'
    matched = f'matched by "{pattern}"' if pattern else "no policy matches"
    return _Subject(name, policy, None, matched, {}, untouched)


def _connection(config: Config, question: Question) -> Connection | None:
    """None if the target is a file's name."""
    written = _PROTOCOL.fullmatch(question.target)
    meant = "://" in question.target or question.source or question.dscp
    if not meant and os.path.lexists(config.spool / question.target):
        return None
    try:
        destination, port = addresses.parse_endpoint(written[2] if written else question.target)
    except ValueError as error:
        if meant or re.fullmatch(r"[^/]*:\d+", question.target):
            raise ConfigError(f"{error}. Write a connection like udp://203.0.113.10:5060") from None
        return None
    try:
        return Connection(
            one_of(addresses.PROTOCOLS)(written[1]) if written else "tcp",
            destination,
            port,
            addresses.parse_address(question.source) if question.source else None,
            addresses.parse_dscp(question.dscp) if question.dscp else 0,
        )
    except ValueError as error:
        raise ConfigError(str(error)) from None


def _spool_name(config: Config, question: Question) -> str:
    spool = Path(os.path.realpath(config.spool))
    for base in (Path(question.folder), spool):
        path = Path(os.path.normpath(base / question.target))
        path = Path(os.path.realpath(path.parent), path.name)
        if path != spool and path.is_relative_to(spool):
            return str(path.relative_to(spool))
    raise ConfigError(
        f"{question.target} is not a file of the spool, {config.spool}. Name one as it is called"
        " there, or a connection like udp://203.0.113.10:5060"
    )
