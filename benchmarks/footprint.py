"""The gateway's processor time, memory, threads and open files, beside a bare Python.

It runs with a receiver and with [routing] on the reference network: first idle, then with every
link cut and 10,000 files in the spool, a hundred of them large, and then once they have gone.
Memory is resident memory.
"""

import argparse
import os
import sys
import time

import psutil

from benchmarks.peers import compare
from benchmarks.throughput import make_files, started
from flowroute.lab import REFERENCE, Lab, wait_for


def share_of_a_core(process: psutil.Process, seconds: float) -> float:
    before = sum(process.cpu_times()[:4])  # with the programs that it has run
    time.sleep(seconds)
    return 100 * (sum(process.cpu_times()[:4]) - before) / seconds


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench footprint", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of idling")
    seconds = parser.parse_args().seconds
    with Lab(REFERENCE) as lab:
        bare = lab.gateway.spawn(sys.executable, "-c", "import time; time.sleep(900)")
        extra = f'[routing]\nlan = ["{lab.LAN_INTERFACE}"]\n[probe]\ntargets = ["{lab.TARGETS[0]}"]'
        site = started(lab, extra=extra)
        gateway, python = psutil.Process(site.gateway.pid), psutil.Process(bare.pid)

        def report(title: str, seconds: float, aim: str) -> None:
            share = share_of_a_core(gateway, seconds)
            memory = [process.memory_info().rss / 1e6 for process in (gateway, python)]
            compare(f"{title}, memory", memory[0], "Python", memory[1], "MB", aim)
            counts = f"{gateway.num_threads()} threads, {gateway.num_fds()} open files"
            print(f"    {share:.2f}% of a core, {counts}")

        (site.spool / "first").write_bytes(os.urandom(100_000))
        wait_for((site.delivered / "first").exists, "a first file")
        time.sleep(12)
        report("idle", seconds, "90 MB and 1% of a core")
        for link in lab.links.values():
            link.cut()
        make_files(site.spool / "small", 9_900, 1024)
        make_files(site.spool / "large", 100, 500_000)

        def all_wait() -> bool:
            totals = site.status()["totals"]
            return totals["waiting"] + totals["active"] == 10_000

        wait_for(all_wait, "the files to be seen", 120, every=1)
        time.sleep(5)
        report("10,000 files waiting", 10, "150 MB")
        for link in lab.links.values():
            link.restore()
        wait_for(lambda: site.status()["totals"]["delivered"] > 10_000, "delivery", 300, every=1)
        report("those files delivered", 10, "150 MB")


if __name__ == "__main__":
    main()
