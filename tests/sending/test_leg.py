"""When a connection's bytes are sent again elsewhere. Time is an argument."""

import math

import pytest

from flowroute.sending.leg import Leg

QUEUES = 0.25  # ours and the modem's, when both are full


@pytest.mark.parametrize("rtt", [0.065, 0.345, 0.6])
def test_the_end_waits_for_full_queues_and_the_middle_for_a_loss_too(rtt):
    leg = Leg()
    leg.add(0, 1000, 0.0)
    assert not leg.overdue(rtt, -math.inf, True, rtt + QUEUES)
    assert not leg.overdue(rtt, -math.inf, False, 3 * rtt + QUEUES)


@pytest.mark.parametrize("rtt", [0.345, 0.6])
def test_the_end_does_not_wait_for_a_distant_link_to_mend_a_loss(rtt):
    leg = Leg()
    leg.add(0, 1000, 0.0)
    assert leg.overdue(rtt, -math.inf, True, 2 * rtt)
    leg.confirm(0, 1000)
    assert not leg.overdue(rtt, -math.inf, True, 2 * rtt)
