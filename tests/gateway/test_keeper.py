import errno
import os
import queue
import threading
from dataclasses import replace

from flowroute.config.model import Config, UplinkConfig
from flowroute.gateway.uplinks.keeper import Keeper
from flowroute.routing import router
from flowroute.routing.state import Steering


def test_a_reload_that_cannot_read_the_kernel_reports_no_uplink_of_before(lab, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))

    uplinks = {name: UplinkConfig(name, link.interface) for name, link in lab.links.items()}
    config, reports = Config(uplinks, state=lab.folder), queue.SimpleQueue()
    keeper = lab.gateway.call(Keeper, router.Router(config, False), config, reports.put, print)
    lab.gateway.call(keeper.first_report)
    monkeypatch.setattr(router, "read_host", refuse)
    config = replace(config, uplinks={"wifi": uplinks["wifi"], "lte": UplinkConfig("lte", "usb0")})
    keeper.order(config, Steering())
    thread = threading.Thread(target=keeper.run, daemon=True)
    lab.gateway.call(thread.start)
    report = reports.get(timeout=10)
    keeper.stop()
    thread.join()
    keeper.close()
    assert report.config is config and "keeps trying" in report.warnings[0]
    assert [exit.name for exit in report.exits] == ["wifi"]
