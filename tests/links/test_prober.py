"""The prober's thread, when the host refuses it something."""

import errno
import os
import queue
import threading
from contextlib import contextmanager
from ipaddress import ip_address

import pytest

from flowroute.config.model import Target
from flowroute.lab import wait_for
from flowroute.links import prober as probing
from flowroute.links.egress import Egress
from flowroute.links.prober import Assignment, Prober
from flowroute.links.table import LinkTable
from flowroute.links.watch import Orders

PING = Target("127.0.0.1", "icmp", ip_address("127.0.0.1"))
KNOCK = Target("tcp://127.0.0.1:9", "tcp", ip_address("127.0.0.1"), 9)
HOP = Target("127.0.0.2", "arp", ip_address("127.0.0.2"))


@contextmanager
def running(lab):
    """Yields a prober, and the methods of the table that it posts."""
    told = queue.SimpleQueue()
    prober = Prober(LinkTable({}), lambda method, *_: told.put(method))
    thread = threading.Thread(target=prober.run, daemon=True)
    lab.gateway.call(thread.start)
    try:
        yield prober, told
    finally:
        prober.stop()
        thread.join()


def ask(prober, *targets):
    prober.assign({"lte": Assignment(Egress("lo"), Orders(targets))})


def refusing(code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    return refuse


def test_it_outlives_counters_that_cannot_be_read(lab, monkeypatch):
    monkeypatch.setattr(probing, "read_counters", refusing(errno.EMFILE))
    with running(lab) as (prober, told):
        ask(prober, KNOCK)
        while told.get(timeout=10) is not LinkTable.confirmed:
            pass


@pytest.mark.parametrize("target", [PING, HOP], ids=["ping", "the next hop as the only witness"])
def test_a_target_that_we_may_not_probe_is_named_until_it_is_replaced(lab, monkeypatch, target):
    with running(lab) as (prober, _):
        with monkeypatch.context() as patch:
            patch.setattr(probing, "prepare", refusing(errno.EPERM))
            ask(prober, target)
            wait_for(lambda: prober.refused == {target.written}, "the refusal to be noted", 10)
        ask(prober, KNOCK)
        wait_for(lambda: not prober.refused, "the refusal to be forgotten", 10)
