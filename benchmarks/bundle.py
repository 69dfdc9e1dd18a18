"""One file striped over three uplinks, and a silent cut of each, beside kernel MPTCP.

30 MB of random bytes on the reference network. flowroute is timed until the file is delivered, and
MPTCP from its connection until the last byte is read. The stall is the longest pause, after the
cut, in what the receiving program has without holes.
"""

import argparse
import os
import random
import time
from collections.abc import Callable
from contextlib import closing, suppress

from benchmarks.deadlines import PAYLOAD
from benchmarks.peers import Multipath
from benchmarks.spread import compare_runs
from benchmarks.throughput import make_files, ship, started
from flowroute.lab import REFERENCE, Lab, wait_for

SIZE = 30_000_000
POLICY = {"all": 'prefer = "performance"\n[match]\nfiles = ["**"]\n[delivery]\nbundle = true\n'}
PAYLOAD_RATE = sum(link.rate or 0 for link in REFERENCE) * PAYLOAD


def stall(lab: Lab, name: str, received: Callable[[], int], cut_at: int) -> float:
    wait_for(lambda: received() >= cut_at, "the transfer to get under way", 60, every=0.002)
    lab[name].cut()
    cut = last = time.monotonic()
    longest = 0.0
    while last - cut < 3:
        seen = received()
        wait_for(lambda: received() > seen, "more data", 60, every=0.002)  # noqa: B023
        longest, last = max(longest, time.monotonic() - last), time.monotonic()
    return longest


def with_flowroute(cut: str | None, cut_at: int) -> float:
    with Lab(REFERENCE) as lab:
        site = started(lab, policies=POLICY)
        folder = make_files(lab.folder / "files", 1, SIZE)
        if cut is None:
            return 8e-6 * SIZE / ship(site, folder)

        def received() -> int:
            with suppress(OSError, ValueError):
                parts = os.scandir(site.store / ".partial" / site.name)
                return max(part.stat().st_size for part in parts if "." not in part.name)
            return 0

        folder.rename(site.spool / "files")
        return stall(lab, cut, received, cut_at)


def with_mptcp(cut: str | None, cut_at: int) -> float:
    data = random.Random(1).randbytes(SIZE)
    with Lab(REFERENCE) as lab, closing(Multipath(lab, data, *lab.links, backup=False)) as stream:
        if cut is not None:
            return stall(lab, cut, lambda: stream.received, cut_at)
        began = time.monotonic()
        wait_for(lambda: stream.received == SIZE, "delivery", 120, every=0.005)
        return 8e-6 * SIZE / (time.monotonic() - began)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench bundle", description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", choices=("speed", "wifi", "lte", "umts"))
    options = parser.parse_args()
    cuts = random.Random(1).sample(range(5_000_000, 7_000_000), options.runs)
    for case in [options.only] if options.only else ["speed", "wifi", "lte", "umts"]:
        cut = None if case == "speed" else case
        ours, theirs = ([run(cut, at) for at in cuts] for run in (with_flowroute, with_mptcp))
        if cut is None:
            aim = f"ratio 1; 95% of the links is {0.95e-6 * PAYLOAD_RATE:.2f}"
            compare_runs("30 MB over three uplinks", ours, "MPTCP", theirs, "Mb/s", aim)
        else:
            compare_runs(f"stall when {cut} is cut", ours, "MPTCP", theirs, "s", "ratio under 1")


if __name__ == "__main__":
    main()
