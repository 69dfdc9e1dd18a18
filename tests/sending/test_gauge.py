"""The reading of TCP's counters, with time as an argument."""

import socket
from unittest.mock import Mock

import pytest

from flowroute.lab import wait_for
from flowroute.sending.gauge import Gauge
from flowroute.sending.tcp import TcpInfo, tcp_info

IDLE = TcpInfo(0, 0, 0.1, 0.01, 0, 0, 0, 0.1, 0, 0.0, 65535)
FULL = IDLE._replace(unacked=50, unsent=20_000)


@pytest.fixture
def reports():
    return Mock()


def watch(gauge, start, seconds, info, rate=0, busy=True):
    """Observes every 25 ms, with `rate` bytes acknowledged each second."""
    for step in range(int(seconds * 40)):
        now = start + step / 40
        gauge.busy_until = now + 1 if busy else gauge.busy_until
        gauge.observe(
            "one", info._replace(bytes_acked=int(rate * now) + info.bytes_acked), now, False
        )


def test_a_loss_that_is_being_mended_does_not_bend_the_measured_rate(reports):
    gauge = Gauge(reports, 0.0)
    for step in range(120):  # twenty packets arrive in each, and for 0.75 s behind a hole
        sacked = 20 * (step - 50) if 50 < step < 80 else 0
        info = FULL._replace(bytes_acked=1448 * (20 * step - sacked), sacked=sacked)
        gauge.observe("one", info, step / 40, False)
    rates = [call.args[0] for call in reports.throughput.call_args_list]
    assert rates == pytest.approx([8 * 1448 * 20 * 40] * 5)


def test_the_kernel_s_counters_are_read_from_the_right_places():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as sender,
        listener.accept()[0],
    ):
        sender.sendall(bytes(1000))
        wait_for(lambda: tcp_info(sender).bytes_acked == 1001)  # the SYN counts as one
        info = tcp_info(sender)
        assert (info.segments, info.unacked, info.unsent) == (1, 0, 0)
        assert 0 < info.min_rtt <= info.rtt < 1 and info.peer_window > 1000
        sender.setblocking(False)
        sender.send(bytes(20_000_000))
        wait_for(lambda: tcp_info(sender).unsent and not tcp_info(sender).owed(paced=False))


def test_silence_is_first_a_stall_then_a_dead_link_and_an_answer_ends_both(reports):
    gauge = Gauge(reports, 0)
    watch(gauge, 0, 0.45, FULL)
    assert not gauge.stalled
    watch(gauge, 0.45, 0.2, FULL)
    assert gauge.stalled and not reports.unreachable.called
    watch(gauge, 0.65, 3, FULL)
    assert reports.stalled.call_count == reports.unreachable.call_count == 1
    watch(gauge, 3.65, 0.1, FULL, rate=1000)
    assert not gauge.stalled and reports.resumed.call_count == 1


def test_a_receiver_that_does_not_read_is_no_dead_link(reports):
    watch(Gauge(reports, 0), 0, 10, IDLE._replace(unsent=20_000, peer_window=0))
    assert reports.mock_calls == []


def test_a_sleeping_radio_has_longer_for_a_ping(reports):
    watch(Gauge(reports, 0), 0, 2, IDLE._replace(unacked=1), busy=False)
    assert not reports.stalled.called


def test_a_full_link_gives_its_rate_and_its_losses_are_not_held_against_it(reports):
    gauge = Gauge(reports, 0)
    watch(gauge, 0, 1, FULL, rate=500_000)
    watch(gauge, 1, 2, FULL._replace(segments=900, retransmitted=40), rate=500_000)
    assert reports.throughput.call_args.args == (pytest.approx(4e6, rel=0.01), True)
    assert not reports.segments.called


def test_the_time_between_bursts_does_not_make_a_link_look_slow(reports):
    gauge = Gauge(reports, 0)
    for second in range(5):
        gauge.observe("one", FULL._replace(bytes_acked=300_000 * second + 1), second, False)
        gauge.observe(
            "one", IDLE._replace(bytes_acked=300_000 * (second + 1)), second + 0.05, False
        )
    assert reports.throughput.called
    assert not any(call.args[1] for call in reports.throughput.mock_calls)
