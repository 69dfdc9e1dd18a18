import socket
import time

from flowroute.config.model import Config, UplinkConfig
from flowroute.gateway.loop import Loop
from flowroute.gateway.usage import Usage
from flowroute.links.table import LinkTable


def test_an_uplink_that_is_taken_out_and_put_back_has_no_negative_rate(tmp_path, monkeypatch):
    def config(name):
        return Config({name: UplinkConfig(name, "lo")}, state=tmp_path)

    now = 0.0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    table = LinkTable(config("a").uplinks, lambda: None, lambda name: None)
    usage = Usage(config("a"), Loop(), table, dict, lambda spared: None)
    usage.start()
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind(("127.0.0.1", 0))
        own.sendto(bytes(60_000), own.getsockname())
    now += 1
    usage.refresh()
    assert usage.history["a"][-1].sent_bps >= 8 * 60_000
    for name in "ba":
        table.configure(config(name).uplinks)
        usage.reconfigure(config(name))
    now += 1
    usage.refresh()
    usage.stop()
    assert list(usage.history) == ["a"]
    assert [sample.sent_bps >= 0 for sample in usage.history["a"]] == [True]
