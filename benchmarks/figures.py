"""Runs benchmarks and writes what they print into docs/performance.md, with its plot.

Without a name it runs every benchmark that has a place on that page and needs no argument.
"""

import argparse
import ast
import fcntl
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/performance.md"
PLOT = ROOT / "docs/img/peers.png"
SECTION = re.compile(r"<!-- bench (\w+)(.*?) -->\n.*?<!-- end -->", re.DOTALL)
COMPARISON = re.compile(
    r"^(.+?) +flowroute +([\d.]+) (\S+) +(rsync|lsyncd|MPTCP) +([\d.]+) ", re.MULTILINE
)
RATES = ("MB/s", "Mb/s", "/s")


def method(name: str) -> str:
    source = ROOT / "benchmarks" / f"{name}.py"
    source = source if source.exists() else source.with_suffix("") / "__main__.py"
    return ast.get_docstring(ast.parse(source.read_text())) or ""


def measure(name: str, arguments: list[str]) -> None:
    command = [sys.executable, "-u", "-m", f"benchmarks.{name}", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as benchmark:
        assert benchmark.stdout
        lines = [line for line in benchmark.stdout if sys.stdout.write(line)]
    if benchmark.returncode:
        sys.exit(f"{name} failed, so the page keeps its last figures.")
    shown = ["FOLDER" if Path(word).is_dir() else word for word in arguments]
    needs = " FOLDER" * ("FOLDER" in shown)
    section = (
        f"<!-- bench {name}{needs} -->\n{method(name)}\n\n```\n"
        f"$ {' '.join(['scripts/bench', name, *shown])}\n{''.join(lines)}```\n<!-- end -->"
    )
    with PAGE.open("r+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        page = file.read()
        if name not in (found[1] for found in SECTION.finditer(page)):
            page += f"\n## {name}\n\n<!-- bench {name} -->\n<!-- end -->\n"
        page = SECTION.sub(lambda found: section if found[1] == name else found[0], page)
        file.seek(0)
        file.write(page)
        file.truncate()
        plot(page)


def plot(page: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    gains = {}
    for section in SECTION.finditer(page):
        for what, ours, unit, peer, theirs in COMPARISON.findall(section[0]):
            if float(ours) and float(theirs):
                ratio = float(ours) / float(theirs)
                gains[f"{section[1]}: {what} ({peer})"] = ratio if unit in RATES else 1 / ratio
    figure, axes = pyplot.subplots(figsize=(8, 0.9 + 0.26 * len(gains)), layout="constrained")
    colours = ["#2a7f62" if gain >= 1 else "#b5442e" for gain in gains.values()]
    bars = axes.barh(list(gains), [gain - 1 for gain in gains.values()], left=1, color=colours)
    axes.bar_label(bars, [f"{gain:.2f}" for gain in gains.values()], padding=3, fontsize=8)
    axes.set_xscale("log")
    axes.set_xlim(min([1, *gains.values()]) / 2, max([1, *gains.values()]) * 4)
    axes.set_xlabel("times better than the peer (under 1: worse)")
    axes.tick_params(labelsize=8)
    axes.invert_yaxis()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench figures", description=__doc__)
    parser.add_argument("name", nargs="?")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    if options.name:
        measure(options.name.replace("-", "_"), options.arguments)
        return
    for name, needs in SECTION.findall(PAGE.read_text()):
        if needs:
            print(f"Left as it is: run `scripts/bench figures {name}{needs}`.")
        else:
            measure(name, [])


if __name__ == "__main__":
    main()
