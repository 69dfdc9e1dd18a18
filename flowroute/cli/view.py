"""Lays the gateway's status out for people."""

import sys
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from flowroute.cli.layout import Line, Span, columns, width
from flowroute.config.units import format_duration, format_rate, format_size
from flowroute.text import printable

Status = Mapping[str, Any]

_COLOURS = {
    **dict.fromkeys(("up", "sending", "following"), "green"),
    **dict.fromkeys(("degraded", "recovering", "probing", "waiting", "drained"), "yellow"),
    **dict.fromkeys(("down", "captive", "spent", "disconnected", "blocked"), "red"),
    **dict.fromkeys(("delivered", "cancelled", "asleep", "waking"), "dim"),
}
_PACE_WINDOW = 10.0


class Pace:
    """Estimates each file's time left from its progress over the last few seconds."""

    def __init__(self) -> None:
        self._seen: dict[str, deque[tuple[float, int]]] = {}

    def observe(self, status: Status) -> None:
        now, earlier = status["uptime_s"], self._seen
        self._seen = {}
        for flow in status["flows"]:
            if flow["state"] == "sending":
                seen = self._seen[flow["name"]] = earlier.get(flow["name"], deque())
                if seen and now < seen[-1][0]:  # the gateway has restarted
                    seen.clear()
                seen.append((now, _progress(flow)))
                while len(seen) > 2 and now - seen[0][0] > _PACE_WINDOW:
                    seen.popleft()

    def seconds_left(self, flow: Status) -> float | None:
        seen = self._seen.get(flow["name"])
        if not seen:
            return None
        (began, first), (now, last) = seen[0], seen[-1]
        if last <= first or now <= began:
            return None
        return float(max(0, flow["size"] - last) * (now - began) / (last - first))


def render(status: Status, screen: int, files: int, pace: Pace | None = None) -> list[Line]:
    """`screen` is the width to fit, and `files` how many to list. `pace` makes it the live view."""
    sections = [
        [_heading(status)],
        _links(status, screen if pace else 0),
        [
            *_link_notes(status),
            *([Span("warning: ", "yellow"), Span(w)] for w in status["warnings"]),
        ],
        _spending(status),
        _promises(status),
        _routed(status),
        _files(status, screen, files, pace),
    ]
    return [line for section in sections if section for line in ([], *section)][1:]


def sparkline(values: Sequence[float | None], top: float) -> str:
    levels = "▁▂▃▄▅▆▇█" if _unicode() else "_.-=+*%#"
    return "".join(
        " " if value is None else levels[min(7, round(7 * value / top)) if top else 0]
        for value in values
    )


def _heading(status: Status) -> Line:
    line = [
        Span(f"flowroute {status['version']}", "bold"),
        Span(f", running for {format_duration(max(1, round(status['uptime_s'])))}"),
    ]
    if receiver := status["receiver"]:
        line.append(Span(f", receiver {receiver['address']} "))
        if receiver["connected"]:
            line.append(Span(f"reached by {', '.join(receiver['connected'])}", "green"))
        else:
            line.append(Span("not reached", "red"))
    return line


def _links(status: Status, screen: int) -> list[Line]:
    def table(samples: int) -> list[Line]:
        headings = ("UPLINK", "STATE", ">RTT", "", ">JITTER", ">LOSS", ">SENDING", "", ">BANDWIDTH")
        return columns(
            headings, [_link(name, link, samples) for name, link in status["uplinks"].items()]
        )

    plain = table(0)
    room = screen - width("".join(span.text for span in plain[0])) - 2
    return table(min(30, room // 2)) if room >= 8 else plain


def _link(name: str, link: Status, samples: int) -> list[str | Span]:
    def recent(key: str, least_top: float) -> str:
        values = ([None] * samples + link["history"][key])[-samples:] if samples else []
        return sparkline(values, max([least_top, *filter(None, values)]))

    sending = link["history"]["sent_bps"][-1:]
    return [
        name,
        _state(link["state"]),
        _time(link["rtt_ms"]),
        Span(recent("rtt_ms", max(500, link["rtt_ms"] or 0)), "magenta"),
        _time(link["jitter_ms"]),
        "-" if link["loss"] is None else f"{link['loss']:.1%}",
        format_rate(sending[0]) if sending else "-",
        Span(recent("sent_bps", link["bandwidth_bps"] or 0), "cyan"),
        format_rate(link["bandwidth_bps"]) if link["bandwidth_bps"] else "-",
    ]


def _link_notes(status: Status) -> list[Line]:
    notes = []
    for name, link in status["uplinks"].items():
        fault = link["receiver_fault"] if link["receiver_fault"] != link["reason"] else None
        silent = ", ".join(link["failing_targets"])
        pace = status.get("pacing", {}).get("rates_bps", {}).get(name)
        paced = pace and f"paced at {format_rate(pace)} to save modelled energy"
        said = (link["reason"], link["portal"], fault, silent and f"no answer from {silent}", paced)
        if any(said):
            colour = _COLOURS.get(link["state"], "")
            notes.append([Span(f"{name}: ", colour), Span("; ".join(filter(None, said)))])
    if status["receiver"] and status["receiver"]["error"]:
        notes.append([Span("receiver: ", "red"), Span(status["receiver"]["error"])])
    return notes


def _spending(status: Status) -> list[Line]:
    def figures(tally: Status) -> list[str]:
        cost, joules = tally["cost"], tally["modelled_energy_j"]
        return [
            f"{cost:.{2 if cost >= 1 else 4}f}" if cost >= 0.00005 else "",
            f"{joules:.1f} J" if joules >= 0.05 else "",
        ]

    rows: list[list[str | Span]] = []
    for name, link in status["uplinks"].items():
        limit, used = link["quota"]["limit_bytes"], format_size(link["quota"]["used_bytes"])
        quota = f"{used} of {format_size(limit)}" if limit else ""
        sizes = (format_size(link[key]) for key in ("sent_bytes", "received_bytes"))
        rows.append([name, *sizes, *figures(link), quota])
        for policy, tallies in status["policies"].items():
            if (tally := tallies.get(name)) and tally["sent_bytes"]:
                cells = [f"  {policy}", format_size(tally["sent_bytes"]), "", *figures(tally), ""]
                rows.append([Span(cell, "dim") for cell in cells])
    return columns(
        ("SINCE START", ">SENT", ">RECEIVED", ">COST", ">MODELLED ENERGY", "QUOTA"), rows
    )


def _promises(status: Status) -> list[Line]:
    rows: list[list[str | Span]] = [
        [
            name,
            f"{of['promised'] * 100:g}%",
            Span("-" if of["share"] is None else f"{of['share']:.1%}", "" if of["kept"] else "red"),
            str(of["late_files"]),
            f"{of['debt_files']:.1f}",
        ]
        for name, of in status.get("promises", {}).items()
    ]
    return (
        columns(("POLICY", ">PROMISED", ">ON TIME", ">LATE FILES", ">DEBT"), rows) if rows else []
    )


def _routed(status: Status) -> list[Line]:
    if not (routing := status["routing"]):
        return []

    def course(shares: Mapping[str, float]) -> str:
        spread = (f"{name} {share:.0%}" for name, share in shares.items())
        return ", ".join(shares if len(shares) == 1 else spread)

    rows: list[list[str | Span]] = [
        [
            name,
            format_rate(policy["demand_bps"]),
            course(policy["uplinks"]) or Span("no uplink", "red"),
            course(policy["uplinks_ipv6"]) if policy["uplinks_ipv6"] != policy["uplinks"] else "",
        ]
        for name, policy in routing["policies"].items()
    ]
    return columns(("ROUTED", ">SENDING", "NEW CONNECTIONS", "OVER IPV6"), rows)


def _files(status: Status, screen: int, most: int, pace: Pace | None) -> list[Line]:
    if not (totals := status["totals"]):
        return []
    summary = (
        f"Files: {totals['active']} active, {totals['waiting']} waiting,"
        f" {totals['delivered']} delivered; {format_size(totals['backlog_bytes'])} to send"
    )
    flows = status["flows"][:most]
    if not flows:
        return [[Span(summary)]]

    def table(longest: int, bar: int) -> list[Line]:
        headings = ("FILE", "POLICY", "STATE", "UPLINK", "BACKUP", "", ">DONE", ">SIZE", ">LEFT")
        return columns(headings, [_file(flow, longest, bar, pace) for flow in flows])

    bar = (16 if screen >= 100 else 6) if pace else 0
    longest = max(12, screen - width("".join(span.text for span in table(4, bar)[0])) + 6)
    heading, *rows = table(longest, bar)
    lines = [[Span(summary)], heading]
    for flow, row in zip(flows, rows, strict=True):
        unmet = (
            flow["unmet"]
            and f"no allowed uplink meets its requirements: {', '.join(flow['unmet'])}"
        )
        lines += [row, *([Span(f"  {note}", "yellow")] for note in (flow["note"], unmet) if note)]
    if len(status["flows"]) > most:
        lines.append([Span("and more, which `flowroute status --json` lists", "dim")])
    return lines


def _file(flow: Status, longest: int, bar: int, pace: Pace | None) -> list[str | Span]:
    name = printable(flow["name"])
    if width(name) > longest:
        name = name[-longest:]
        while width(name) > longest - 3:
            name = name[1:]
        name = f"...{name}"
    size, done = flow["size"], flow["state"] == "delivered"
    share = min(1, _progress(flow) / size) if size else float(done)
    full, empty = "█░" if _unicode() else "#."
    left = pace.seconds_left(flow) if pace else None
    return [
        name,
        flow["policy"],
        _state(flow["state"]),
        flow["uplink"] or flow["primary"] or "",
        flow["backup"] or "",
        Span((full * int(share * bar)).ljust(bar, empty), "dim" if done else "cyan"),
        f"{int(share * 100)}%",
        format_size(size),
        "" if left is None else format_duration(max(1, round(left))),
    ]


def _progress(flow: Status) -> int:
    return int(max(flow["acknowledged"], flow["received"]))


def _state(word: str) -> Span:
    return Span(word, _COLOURS.get(word, ""))


def _time(milliseconds: float | None) -> str:
    return "-" if milliseconds is None else format_duration(milliseconds / 1000)


def _unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")
