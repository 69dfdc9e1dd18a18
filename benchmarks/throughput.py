"""Speed for one large file and for many small ones, beside rsync and plain TCP.

The clock runs from the moment that the files are moved into the spool of a running gateway until
its status says that all are delivered, which means verified and on disk. rsync runs with --fsync
against its own daemon, unencrypted. Both start from a warm page cache and a synced disk. The bare
copy reads, encrypts, writes and syncs, and does nothing else. The shaped link is the reference
network's lte; plain TCP is timed until the last byte is read.
"""

import argparse
import filecmp
import os
import random
import shutil
import threading
import time
from pathlib import Path

import psutil

from benchmarks import bare_tls
from benchmarks.peers import rsync_server
from benchmarks.spread import compare_runs
from flowroute.control import ask
from flowroute.lab import REFERENCE, UNSHAPED, Lab, Site, wait_for

SHAPED_SIZE = 20_000_000


def make_files(folder: Path, count: int, size: int) -> Path:
    folder.mkdir()
    for number in range(count):
        with (folder / str(number)).open("wb") as file:
            for offset in range(0, size, 1 << 24):
                file.write(os.urandom(min(1 << 24, size - offset)))
    return folder


def started(lab: Lab, **configuration: object) -> Site:
    site = Site(lab)
    site.configure(**configuration)
    site.start()
    wait_for(lambda: len(site.status()["receiver"]["connected"]) == len(lab.links), "every link")
    time.sleep(1.5)
    return site


def ship(site: Site, folder: Path) -> float:
    """Seconds to deliver the folder, which is checked and then put back."""
    names = os.listdir(folder)

    def delivered() -> int:
        return ask(site.socket, "status", flows=0)["totals"]["delivered"]

    wanted = delivered() + len(names)
    os.sync()
    began = time.monotonic()
    folder.rename(site.spool / folder.name)
    # Asking for the status is work for the gateway, so that waits until the end is near.
    wait_for((site.delivered / folder.name / names[-1]).exists, "the last file", 600, every=0.005)
    wait_for(lambda: delivered() >= wanted, "delivery", 600, every=0.005)
    seconds = time.monotonic() - began
    site.gateway.stop()
    (site.spool / folder.name).rename(folder)
    assert filecmp.cmpfiles(folder, site.delivered / folder.name, names, shallow=False)[0] == names
    return seconds


def beside_rsync(count: int, size: int, runs: int) -> tuple[list[float], ...]:
    """The seconds of flowroute, of rsync and, for a single file, of bare TLS."""
    ours, theirs, bare = [], [], []
    with Lab(UNSHAPED[:1]) as lab:
        folder = make_files(lab.folder / "files", count, size)
        url = rsync_server(lab, lab.folder / "rsync")
        for run in range(runs):
            site = started(lab)
            ours.append(ship(site, folder))
            site.receiver.stop()
            os.sync()
            began = time.monotonic()
            lab.gateway.run("rsync", "-rt", "--fsync", f"{folder}/", f"{url}{run}/")
            theirs.append(time.monotonic() - began)
            if count == 1:  # ext4 is slow to reuse inodes that it has just freed
                shutil.rmtree(site.store)
                shutil.rmtree(lab.folder / "rsync" / str(run))
                os.sync()
                bare.append(bare_tls.copy(lab, folder / "0", lab.folder / "bare"))
    return ours, theirs, bare


def plain_tcp(lab: Lab, data: bytes) -> float:
    with lab.server.socket() as listener, lab.gateway.socket() as sender:
        listener.bind((lab.RECEIVER, 0))
        listener.listen()
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver:
            receiver.settimeout(30)
            began, left = time.monotonic(), len(data)
            threading.Thread(target=sender.sendall, args=(data,), daemon=True).start()
            while left:
                left -= len(receiver.recv(1 << 16))
            return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench throughput", description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", choices=("large", "small", "shaped"))
    options = parser.parse_args()
    before = psutil.cpu_times()
    if options.only in (None, "large"):
        ours, theirs, bare = (
            [500 / s for s in runs] for runs in beside_rsync(1, 500_000_000, options.runs)
        )
        compare_runs("500 MB of random bytes", ours, "rsync", theirs, "MB/s", "ratio 1")
        compare_runs("  beside a bare TLS copy in Python", ours, "TLS", bare, "MB/s")
    if options.only in (None, "small"):
        ours, theirs, _ = (
            [1e4 / s for s in runs] for runs in beside_rsync(10_000, 1024, options.runs)
        )
        compare_runs("10,000 files of 1 KiB", ours, "rsync", theirs, "/s", "ratio 4")
    if options.only in (None, "shaped"):
        ours, theirs = [], []
        for _ in range(min(3, options.runs)):
            with Lab(REFERENCE[1:2]) as lab:
                folder = make_files(lab.folder / "files", 1, SHAPED_SIZE)
                ours.append(8e-6 * SHAPED_SIZE / ship(started(lab), folder))
                data = random.Random(1).randbytes(SHAPED_SIZE)
                theirs.append(8e-6 * SHAPED_SIZE / plain_tcp(lab, data))
        compare_runs("20 MB on one shaped link", ours, "TCP", theirs, "Mb/s", "ratio 0.97")
    after = psutil.cpu_times()
    stolen = (after.steal - before.steal) / (sum(after) - sum(before))
    print(f"the virtual machine's host took {stolen:.0%} of the processors' time")


if __name__ == "__main__":
    main()
