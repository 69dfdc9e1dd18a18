"""Each policy's course, from links and a plan that are made up and a clock that is an argument."""

import socket
from dataclasses import replace

from flowroute.config.classes import TrafficClass
from flowroute.config.model import Policy
from flowroute.gateway.uplinks.demand import Demand
from flowroute.gateway.uplinks.helm import TCP_GRACE, Helm, View
from flowroute.gateway.uplinks.keeper import Tally
from flowroute.links.table import Link, State
from flowroute.planning.model import Choice, Plan, Uplink

NAMES = ("wifi", "lte", "umts")
V4, V6 = socket.AF_INET, socket.AF_INET6
DATA = Policy("data")
VOICE = Policy(
    "voice", TrafficClass.REALTIME_VOICE, require=TrafficClass.REALTIME_VOICE.requirements
)


def view(down=(), stalled=(), spared=(), **rtts):
    states = dict.fromkeys(stalled, State.DEGRADED) | dict.fromkeys(down, State.DOWN)
    links = {n: Link(n, n, states.get(n, State.UP), settled=True) for n in NAMES}
    working = {n: Uplink(n, 10e6, rtts.get(n, 0.05)) for n in NAMES if n not in (*states, *spared)}
    routes = {V4: frozenset(NAMES), V6: frozenset()}
    return View(links, working, routes, {V4: frozenset(), V6: frozenset()}, frozenset(spared))


def course(helm, policy, seen, now, primary="wifi", backup="umts", family=V4):
    plan = Plan({f"routed:{policy.name}": Choice(primary, backup)})
    return helm.courses([policy], seen, plan, now)[policy.name, family]


def sending(policy, uplink, bps):
    demand = Demand()
    demand.update(Tally(1, {}, {uplink: 0}))
    demand.update(Tally(2, {(policy.name, uplink, True): int(bps / 8)}, {uplink: int(bps / 8)}))
    return demand


def test_a_failover_takes_the_plan_s_backup_and_tcp_waits_for_the_link_a_little():
    helm = Helm(Demand())
    first = course(helm, DATA, view(down=["wifi"]), 10)
    assert (first.shares, first.leave, first.leave_tcp) == ((("umts", 1),), {"wifi"}, set())
    assert helm.wake_at == 10 + TCP_GRACE
    assert course(helm, DATA, view(down=["wifi"]), helm.wake_at).leave_tcp == {"wifi"}


def test_a_stall_turns_new_connections_away_but_moves_none_and_splits_no_call():
    helm = Helm(Demand())
    stalled = course(helm, DATA, view(stalled=["wifi"]), 0)
    assert (stalled.shares, stalled.leave) == ((("umts", 1),), set())
    course(helm, VOICE, view(), 1)
    assert course(helm, VOICE, view(stalled=["wifi"]), 2, "lte").shares == (("wifi", 1),)


def test_a_link_that_keeps_breaking_a_requirement_is_shunned_for_longer_each_time():
    helm, now, holds = Helm(Demand()), 0, []
    for _ in range(3):
        assert course(helm, VOICE, view(wifi=0.4), now).leave == {"wifi"}
        assert not helm.flows([VOICE], view().working)[0].barred  # the selector sees it itself
        now = mended = now + 1
        while course(helm, VOICE, view(), now).shares != (("wifi", 1),):
            assert helm.flows([VOICE], view().working)[0].barred == {"wifi"}
            now += 1
        holds.append(now - mended)
    assert holds == [10, 20, 40]


def test_nothing_moves_when_no_other_link_is_better():
    helm = Helm(Demand())
    slow = course(helm, VOICE, view(wifi=0.4, lte=0.5, umts=0.6), 0)
    dead = course(helm, DATA, view(down=NAMES), 0)
    assert (slow.shares, slow.leave) == (dead.shares, dead.leave) == ((("wifi", 1),), set())


def test_where_no_link_is_fit_a_call_leaves_one_that_is_far_worse():
    moved = course(Helm(Demand()), VOICE, view(wifi=2.0, lte=0.3, umts=0.4), 0, backup="lte")
    assert (moved.shares, moved.leave) == ((("lte", 1),), {"wifi"})


def test_a_spared_or_forbidden_link_is_no_last_hope():
    helm = Helm(Demand())
    spared = course(helm, DATA, view(spared=NAMES), 0)
    assert (spared.shares, spared.refuse, spared.leave_tcp) == ((), True, set(NAMES))
    bound = replace(DATA, uplinks=("lte",))
    assert course(helm, bound, view(down=["lte"]), 0).shares == (("lte", 1),)
    assert course(helm, bound, view(), 0, family=V6).refuse
    assert not course(helm, DATA, view(), 0, family=V6).refuse


def test_demand_is_the_flow_s_load_and_only_a_busy_policy_spreads():
    for bps, load, links in ((1e6, 1e6, 1), (10e6, 8.5e6, 2)):
        helm = Helm(sending(DATA, "wifi", bps))
        assert len(course(helm, DATA, view(), 2).shares) == links
        (flow,) = helm.flows([DATA], view().working)
        assert (flow.load, flow.current, flow.can_wait) == (load, "wifi", False)
