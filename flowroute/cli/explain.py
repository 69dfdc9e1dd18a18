"""`flowroute explain`."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from flowroute.cli.layout import Line, Span, columns, show
from flowroute.cli.options import config_option
from flowroute.config.load import load, socket_path
from flowroute.config.units import format_duration, format_rate
from flowroute.control import NotRunning, ask
from flowroute.gateway.explain import Question, explain_policy

Answer = Mapping[str, Any]


@click.command()
@config_option
@click.argument("target")
@click.option("--from", "source", metavar="ADDRESS", help="The connection's source.")
@click.option("--dscp", metavar="NAME", help="The connection's DSCP, such as ef or 46.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def explain(path: Path, target: str, source: str | None, dscp: str | None, as_json: bool) -> None:
    """Show which policy and uplinks a file or a connection gets, and why.

    TARGET is a file of the spool, which need not exist yet, or a connection such as
    udp://203.0.113.10:5060. ADDRESS:PORT alone means TCP.
    """
    question = Question(target, os.getcwd(), source, dscp)
    try:
        answer = ask(socket_path(path), "explain", **asdict(question))
    except NotRunning:
        answer = explain_policy(load(path), question)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
    else:
        show(_lines(answer))


def _lines(answer: Answer) -> list[Line]:
    def said(label: str, text: str) -> Line:
        return [Span(f"{label:12}", "bold"), Span(text)]

    file, is_file = answer["file"], answer["kind"] == "file"
    state = ": ".join(filter(None, (file["state"], file["note"]))) if file else ""
    bounds = [
        f"{key} {'at least' if key == 'bandwidth' else 'at most'} {_figure(key, bound)}"
        for key, bound in answer["require"].items()
        if bound is not None
    ]
    lines = [
        said(answer["kind"].title(), answer["name"] + (f" ({state})" if state else "")),
        *(
            said("Not", f"{name}: match.{key} does not hold{_HINTS.get(key, '')}")
            for name, key in answer["passed"].items()
        ),
        said("Policy", f"{answer['policy']} ({answer['matched']})"),
        said("Class", f"{answer['class']}, preferring {answer['prefer']}"),
        said("Requires", ", ".join(bounds) or "nothing"),
    ]
    if answer["allowed"]:
        lines.append(said("Allows", ", ".join(answer["allowed"])))
    if answer["untouched"]:
        return [*lines, said("Not sent" if is_file else "Not steered", answer["untouched"])]
    if answer["uplinks"] is None:
        return [*lines, said("Choice", "unknown, since no gateway is running to measure the links")]
    headings = ("UPLINK", ">SCORE", ">RTT", ">LOSS", ">BANDWIDTH", ">COST/GB", ">POWER", "VERDICT")
    table = columns(headings, [_row(link, answer) for link in answer["uplinks"]])
    lines += [[], *table, [], said("Choice", _choice(answer)), said("Plan", _plan(answer))]
    return lines + [said("" if n else "Schedule", s) for n, s in enumerate(answer["schedule"])]


_HINTS = {"sources": " (see --from)", "dscp": " (see --dscp)"}


def _row(link: Answer, answer: Answer) -> list[str | Span]:
    if link["excluded"]:
        return [link["uplink"], *[""] * 6, Span(link["excluded"], "red")]
    bounds = answer["require"] | {"bandwidth": answer["load_bps"]}
    broken = [
        f"{key} {_figure(key, link[key])} breaks {_figure(key, bounds[key])}"
        for key in link["unmet"]
    ]
    verdict = "; ".join(filter(None, [*(broken or ["meets the requirements"]), link["remark"]]))
    return [
        link["uplink"],
        f"{link['score']:.2f}",
        *(_figure(key, link[key]) for key in ("rtt", "loss", "bandwidth")),
        f"{link['cost_per_gb']:g}",
        f"{link['power'] * 1000:.0f} mW" if link["power"] else "",
        Span(verdict, "yellow" if broken else "green"),
    ]


def _choice(answer: Answer) -> str:
    choice = answer["choice"]
    primary = choice["primary"]
    shares = answer["shares"]
    if shares == {}:
        return "none: no allowed uplink can carry this IP version now"
    if shares and len(shares) > 1:
        spread = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        return f"{spread}: the policy is busy, so its new connections are spread"
    if shares and primary not in shares:
        why = (
            "no allowed uplink is known to work"
            if primary is None
            else f"a call is under way there, or {primary} lacks this IP version or has just failed"
        )
        return f"{next(iter(shares))}: {why}"
    if choice["waiting"]:
        return "it waits: other flows take the bandwidth that it requires"
    if primary is None:
        return "none: no allowed uplink can be used now"
    best = answer["uplinks"][0]["uplink"]
    if choice["unmet"]:
        why = f"the best there is, though it falls short in {', '.join(choice['unmet'])}"
    elif primary != best:
        why = f"{best} ranks first, but other flows need its room or a move would gain too little"
    else:
        why = f"the best for {answer['prefer']} of those that meet the requirements"
        why = why.replace("for balanced", "on balance")
    backup = f"backup {choice['backup']}" if choice["backup"] else "no backup"
    return f"{primary}, {backup}: {why}"


def _plan(answer: Answer) -> str:
    algorithm, gap = answer["selector"]["algorithm"], answer["selector"]["gap"]
    if gap < 1e-9:
        return f"by {algorithm}; no plan has a lower penalty"
    return f"by {algorithm}; a better one could lower its penalty by at most {max(gap, 1e-3):.1%}"


def _figure(key: str, value: float) -> str:
    if key == "loss":
        return f"{value * 100:.3g}%"
    return format_rate(value) if key == "bandwidth" else format_duration(value)
