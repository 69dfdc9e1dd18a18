"""Deadlines and bundles on the reference network. Bytes are counted at the providers."""

import json
import random

import pytest

from flowroute.lab import Site, wait_for

MB = 1_000_000
PROBES = 60_000  # more than an unused link carries in any of these tests


def policy(prefer="energy", files="**", **delivery):
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in delivery.items())
    return f'prefer = "{prefer}"\n[match]\nfiles = ["{files}"]\n[delivery]\n{keys}'


def start(lab, extra="", uplinks=None, **policies):
    site = Site(lab)
    site.configure(extra, policies=policies, uplinks=uplinks)
    site.start()
    wait_for(lambda: len(site.status()["receiver"]["connected"]) == 3, "three connections")
    return site


class Sending:
    def __init__(self, site, **files):
        self.site, self.before = site, self.counts(site)
        self.files = {
            name: random.Random(name).randbytes(data) if isinstance(data, int) else data
            for name, data in files.items()
        }
        for name, data in self.files.items():
            (site.folder / name).write_bytes(data)
        for name in files:
            (site.folder / name).rename(site.spool / name)

    @staticmethod
    def counts(site):
        return {name: link.traffic().sent for name, link in site.lab.links.items()}

    def carried(self):
        return {name: sent - self.before[name] for name, sent in self.counts(self.site).items()}

    def finish(self):
        for name, data in self.files.items():
            wait_for((self.site.delivered / name).exists, f"{name} to arrive", 60)
            assert (self.site.delivered / name).read_bytes() == data
        return self.carried()


def explained(site, name):
    return site.flowroute("explain", "-c", site.config, name).stdout


def test_a_loose_deadline_stays_on_the_frugal_link_and_a_tight_one_adds_the_next(reference_lab):
    site = start(
        reference_lab,
        loose=policy(files="loose", bundle=True, deadline="20 s"),
        tight=policy(files="tight", bundle=True, deadline="5 s"),
    )
    carried = Sending(site, loose=1 * MB).finish()
    assert max(carried["lte"], carried["umts"]) < PROBES
    carried = Sending(site, tight=4 * MB).finish()
    assert carried["wifi"] > MB and 0.8 * MB < carried["lte"] < 3.2 * MB
    assert carried["umts"] < PROBES
    assert site.status()["deadlines"]["forecasts"]["uplinks"]["wifi"]["bps"] > 2e6


def test_without_bundle_a_deadline_takes_one_uplink_at_a_time(reference_lab):
    site = start(reference_lab, all=policy("cost", deadline="6 s"))
    sending = Sending(site, file=5 * MB)
    plans = wait_for(lambda: site.status()["deadlines"]["plans"])
    assert list(plans[0]["shares"]) == ["lte"]
    wait_for(lambda: sending.carried()["lte"] > MB)
    assert sending.carried()["wifi"] < PROBES
    assert sending.finish()["wifi"] > MB / 2  # the rest, once wifi could manage it


def test_a_deadline_that_cannot_be_met_is_reported_early_and_the_data_still_goes(reference_lab):
    slow = {"wifi": {"bandwidth": "100 kbit/s"}}
    reference_lab["wifi"].change(rate=100e3)
    rule = 'uplinks = ["wifi"]\n' + policy(deadline="60 s")
    site = start(reference_lab, '[deadlines]\nalgorithm = "rt-select"', slow, all=rule)
    sending = Sending(site, file=1 * MB)
    (warning,) = wait_for(lambda: [w for w in site.status()["warnings"] if "deadline" in w])
    assert warning.startswith("file cannot meet its deadline")
    assert site.status()["deadlines"]["plans"][0]["due_in_s"] > 30
    assert "rt-select plans" in explained(site, "file")
    reference_lab["wifi"].change(rate=20e6)
    sending.finish()
    assert site.gateway.log().count("cannot meet its deadline") == 1
    wait_for(lambda: not any("deadline" in w for w in site.status()["warnings"]))


def test_a_backlog_takes_a_dear_link_only_for_what_the_cheap_one_cannot_clear(reference_lab):
    # By the exact method: the heuristics do not split a backlog that fits on one link.
    settings = '[deadlines]\nbacklog_time = "5 s"'
    site = start(reference_lab, settings, all=policy("cost", bundle=True))
    carried = Sending(site, small=MB // 2).finish()
    assert max(carried["lte"], carried["umts"]) < PROBES
    sending = Sending(site, **{f"part{n}": 400_000 for n in range(12)})

    def plan_for_the_parts():
        """Until the gateway has seen them, status may show the plan for the file before."""
        plan = site.status()["deadlines"]["backlogs"].get("all")
        return plan if plan and sum(plan["shares"].values()) > MB else None

    assert wait_for(plan_for_the_parts)["rounds"] > 1
    carried = sending.finish()
    assert carried["wifi"] > 1.5 * MB and MB < carried["lte"] < 3.5 * MB
    assert carried["umts"] < PROBES


@pytest.mark.slow
def test_a_plan_adds_a_link_when_the_cheap_one_slows(reference_lab):
    site = start(reference_lab, all=policy(bundle=True, deadline="12 s"))
    sending = Sending(site, file=4 * MB)
    wait_for(lambda: sending.carried()["wifi"] > MB)
    assert sending.carried()["lte"] < PROBES
    reference_lab["wifi"].change(rate=800e3)
    assert sending.finish()["lte"] > MB


@pytest.mark.slow
def test_files_that_wait_for_a_flow_count_towards_the_deadline(reference_lab):
    site = start(reference_lab, all=policy(bundle=True, deadline="10 s"))
    sending = Sending(site, **{f"part{n}": 300_000 for n in range(30)})
    wait_for(lambda: sending.carried()["lte"] > MB)
    assert sending.carried()["wifi"] < 2.5 * MB  # the first eight files alone would need no help
    sending.finish()


@pytest.mark.slow
def test_a_growing_file_borrows_a_link_for_a_burst_and_then_gives_it_back(reference_lab):
    site = start(reference_lab, all=policy("cost", deadline="4 s"))
    sending, chance, live = Sending(site), random.Random(1), site.live / "log"
    with (site.spool / "log").open("wb", buffering=0) as log:

        def append(size):
            log.write(chance.randbytes(size))
            wait_for(lambda: live.exists() and live.stat().st_size == log.tell())

        append(1000)
        append(3 * MB)
        borrowed = sending.carried()["lte"]
        for _ in range(10):
            append(20_000)
    assert borrowed > MB / 2 and sending.carried()["lte"] < borrowed + PROBES


@pytest.mark.slow
def test_a_plan_counts_the_bytes_that_travel(reference_lab):
    chance = random.Random(1)
    text = "".join(f"{chance.randrange(2)},500,500,500\n" for _ in range(500_000)).encode()
    site = start(reference_lab, all=policy(bundle=True, deadline="8 s"))
    Sending(site, first=text).finish()
    assert len(text) > 8 * 5e6 / 8  # too much for wifi, were it not compressed
    assert Sending(site, second=text).finish()["lte"] < PROBES


@pytest.mark.slow
def test_a_plan_leaves_a_link_its_last_bytes_of_quota(reference_lab):
    quota = {"lte": {"quota": "1 MB"}}
    site = start(reference_lab, uplinks=quota, all=policy("cost", bundle=True, deadline="8 s"))
    sending = Sending(site, file=6 * MB)
    shares = wait_for(lambda: site.status()["deadlines"]["plans"])[0]["shares"]
    assert shares.get("lte", 0) <= MB and "umts" in shares
    sending.finish()
