"""The two schedulers, on views of a link that is played in steps of time."""

import itertools
import json
import random
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pytest

from flowroute.config.classes import Preference, TrafficClass
from flowroute.config.load import load
from flowroute.config.model import (
    Config,
    Delivery,
    PacingConfig,
    Policy,
    PowerCurve,
    PromisesConfig,
    UplinkConfig,
)
from flowroute.config.pacing import KEEPERS, PACERS
from flowroute.errors import ConfigError
from flowroute.gateway.delivery.pacing import Pacing
from flowroute.gateway.delivery.promises import Promises
from flowroute.gateway.delivery.stages import Carriage, Load, Receipt, View
from flowroute.planning.claims import Claim, grant
from flowroute.planning.model import Choice, Uplink
from flowroute.planning.power import least_rate
from flowroute.sending.route import Route

CURVE = PowerCurve(10e6, 0.9, 0.01)
LTE = Uplink("lte", 12e6, 0.1)
BULK = Policy("bulk", TrafficClass.SCAVENGER)
FRUGAL = Policy("frugal", prefer=Preference.ENERGY, delivery=Delivery(deadline=12))
MARGIN = 1.3  # two round trips, the sync, and a twentieth of the deadline
TICKETS = itertools.count()


def carriage(policy, size, due=None, late=False):
    ticket = next(TICKETS)
    files = [Load(f"file {ticket}", ticket, size, size, size, due, False)]
    route, usable = Route("lte", "wifi"), frozenset({"lte"})
    return Carriage(f"flow {ticket}", policy, Choice("lte"), route, "lte", usable, files, late, {})


def pace(*carriages, algorithm="radb", curve=CURVE, **more):
    uplinks = {"lte": UplinkConfig("lte", "wwan0", power_curve=curve)}
    stage = Pacing(Config(uplinks, pacing=PacingConfig(algorithm)))
    stage.adjust(View(100.0, carriages, {"lte": LTE}, {}, frozenset(), **more))
    return stage


@pytest.mark.parametrize("algorithm", PACERS[:-1])
def test_flows_share_one_pace_and_go_by_deadline(algorithm):
    later = carriage(FRUGAL, 3_000_000, 110 + MARGIN)
    sooner = carriage(FRUGAL, 1_000_000, 102 + MARGIN)
    stage = pace(later, sooner, algorithm=algorithm)
    assert later.route.pace == sooner.route.pace == pytest.approx(4e6)
    assert sooner.route.urgency < later.route.urgency
    assert f"Paced at 3 Mbit/s on lte by {algorithm}" in stage.explain(later.key, FRUGAL)[0]


@pytest.mark.parametrize(("algorithm", "rate"), [("radb", least_rate(CURVE)), ("flush", 4e5)])
def test_only_the_baseline_goes_below_the_least_useful_rate(algorithm, rate):
    flow = carriage(FRUGAL, 500_000, 110 + MARGIN)
    pace(flow, algorithm=algorithm)
    assert flow.route.pace == pytest.approx(rate)


def test_files_that_have_no_flow_yet_count_towards_the_pace():
    flow = carriage(FRUGAL, 1_000_000, 110 + MARGIN)
    pace(flow, pressing={"frugal": {110 + MARGIN: 4_000_000}})
    assert flow.route.pace == pytest.approx(4e6)


@pytest.mark.parametrize(
    ("others", "settings", "reason"),
    [
        ([], {"curve": None}, "has no power_curve"),
        ([], {"algorithm": "off"}, "is off"),
        ([], {"curve": PowerCurve(10e6, 0.01, 2.0)}, "all of lte's speed"),
        ([], {"curve": PowerCurve(10.0, 0.9, 0.01), "algorithm": "rad"}, "all of lte's speed"),
        ([carriage(FRUGAL, 13_000_000, 112)], {}, "all of lte's speed"),
        ([carriage(FRUGAL, 1000, 99, late=True)], {}, "missed their deadline"),
        ([carriage(BULK, 10_000_000)], {}, "other files keep lte at full speed"),
        ([replace(carriage(FRUGAL, 1000, 112), uplink="wifi")], {}, "failed over"),
    ],
)
def test_a_flow_is_not_paced_where_that_would_save_nothing_or_be_late(others, settings, reason):
    flow = carriage(FRUGAL, 2_000_000, 112)
    stage = pace(flow, *others, **settings)
    assert flow.route.pace is None
    assert reason in stage.explain(flow.key, FRUGAL)[0]


def test_other_policies_are_never_paced_and_a_trickle_of_theirs_stops_nothing():
    flow = carriage(FRUGAL, 2_000_000, 112)
    hasty = carriage(replace(FRUGAL, name="hasty", prefer=Preference.BALANCED), 1000, 112)
    pace(flow, hasty)
    assert flow.route.pace and hasty.route == Route("lte", "wifi")


def test_a_curve_that_no_radio_could_have_is_warned_of():
    assert not pace().warnings()
    assert "check its channel" in pace(curve=PowerCurve(10e3, 0.9, 0.01)).warnings()[0]


def test_granted_claims_are_in_time_and_include_the_largest_debt_that_can_be():
    for seed in range(300):
        chance = random.Random(seed)
        claims = [
            Claim(chance.uniform(-1, 5), chance.uniform(0.1, 2), chance.random(), owner)
            for owner in range(chance.randint(1, 10))
        ]
        granted = grant(claims)
        ends = itertools.accumulate(claim.seconds for claim in granted)
        assert all(end <= claim.due for end, claim in zip(ends, granted, strict=True))
        if possible := [claim for claim in claims if claim.seconds <= claim.due]:
            assert max(possible, key=lambda claim: claim.debt) in granted


def test_a_large_debt_with_a_distant_deadline_lets_a_near_one_go_first():
    far, near, hopeless = Claim(60, 20, 9, 0), Claim(1, 0.5, 0, 1), Claim(1, 2, 5, 2)
    assert grant([far, near, hopeless]) == [near, far]


def feed(name, share, prefer=Preference.BALANCED, traffic_class=TrafficClass.BEST_EFFORT_DATA):
    return Policy(name, traffic_class, prefer, delivery=Delivery(deadline=1, on_time=share))


@dataclass
class File:
    flow: Carriage
    left: float
    sent: float = 0


class Play:
    """A link that sends strictly by urgency. Each feed adds a file every second."""

    STEP = 0.05

    def __init__(self, feeds, size=330_000, others=(), **settings):
        uplinks = {"lte": UplinkConfig("lte", "wwan0", power=1.0)}
        self.config = Config(uplinks, tuple(feeds), promises=PromisesConfig(**settings))
        table = SimpleNamespace(snapshot=lambda: {"lte": SimpleNamespace(measured=True)})
        self.stage = Promises(self.config, table)
        self.feeds, self.size = feeds, size
        self.files = [File(carriage(policy, 10**9), 10**9) for policy in others]
        self.others = list(self.files)
        self.steps, self.busy = 0, 0.0

    def run(self, seconds, bandwidth=lambda now: 4.8e6):
        for _ in range(round(seconds / self.STEP)):
            now = 1 + self.steps * self.STEP
            if self.steps % round(1 / self.STEP) == 0:
                self.files += (File(carriage(p, self.size, now + 1), self.size) for p in self.feeds)
            self.steps += 1
            self._step(now, bandwidth(now))
        return {name: of["share"] for name, of in self.stage.status()["promises"].items()}

    def _step(self, now, bandwidth):
        for file in self.files:
            flow, (part,) = file.flow, file.flow.files
            if part.due and part.due < now + 0.01 and not flow.late:
                flow.late = True
                self.stage.missed(flow.policy, part.size)
            flow.files = [replace(part, unsent=round(file.left), unreceived=round(file.left))]
            flow.route, flow.sent = Route("lte"), {"lte": round(file.sent)}
        late = itertools.count()
        shown = [file for file in self.files if not file.flow.late or next(late) < 6]
        uplinks = {"lte": Uplink("lte", bandwidth, 0.05)}
        self.stage.adjust(View(now, [file.flow for file in shown], uplinks, {}, frozenset()))
        room = bandwidth / 8 * self.STEP
        for file in sorted(shown, key=lambda file: file.flow.route.urgency):
            sent = 0 if file.flow.route.hold else min(room, file.left)
            room, file.left, file.sent = room - sent, file.left - sent, file.sent + sent
            self.busy += 8 * sent / bandwidth
            if file.left < 1:
                self.files.remove(file)
                flow = file.flow
                self.stage.delivered(Receipt(flow.policy, self.size, not flow.late))


@pytest.mark.parametrize("algorithm", ["ldf", "ldf-utility"])
@pytest.mark.parametrize("promised", [(0.6, 0.3), (0.3, 0.6), (0.8, 0.15), (0.5, 0.45)])
def test_feasible_promises_are_kept_under_overload(algorithm, promised):
    play = Play(
        [feed("a", promised[0]), feed("b", promised[1])], others=[BULK], algorithm=algorithm
    )
    assert list(play.run(30).values()) == pytest.approx(promised, abs=0.1)
    assert all(got >= share for got, share in zip(play.run(90).values(), promised, strict=True))
    assert not play.stage.warnings()


def test_first_come_first_served_keeps_neither_promise():
    play = Play([feed("a", 0.6), feed("b", 0.3)], algorithm="fcfs")
    assert max(play.run(60).values()) < 0.1


def test_promises_that_cannot_all_be_kept_are_warned_of_until_they_are():
    play = Play([feed("a", 0.9), feed("b", 0.8)])
    assert sum(play.run(40).values()) > 0.95
    (warning,) = play.stage.warnings()
    assert "a had" in warning and "is promised 80%" in warning
    assert play.stage.status()["promises"]["a"]["debt_files"] > 5
    play.run(120, lambda now: 20e6)
    assert not play.stage.warnings()


def test_late_files_and_best_effort_share_what_is_left_by_class():
    play = Play([feed("a", 0.6), feed("b", 0.3)], others=[Policy("logs"), Policy("mail"), BULK])
    assert sum(play.run(120).values()) > 0.98
    logs, mail, bulk = (file.sent for file in play.others)
    left = 120 * (600_000 - 330_000)
    assert logs == pytest.approx(mail, rel=0.05)
    assert left / 6 < logs < left / 4  # beside the two feeds' late files
    assert 6 < logs / bulk < 12


def test_best_effort_that_has_the_link_between_files_never_costs_a_deadline():
    play = Play([feed("a", 0.5)], others=[BULK])
    assert play.run(400) == {"a": 1.0}


@pytest.mark.parametrize("algorithm", KEEPERS)
def test_best_effort_on_the_other_connection_is_held_but_never_for_long(algorithm):
    hog = Policy("hog", TrafficClass.REALTIME_DATA, delivery=Delivery(deadline=10, on_time=0.5))
    play = Play([hog], others=[BULK], algorithm=algorithm)
    play.feeds, play.files = [], [*play.files, File(carriage(hog, 10**8, 10**4), 10**8)]
    holds = [play.run(play.STEP) and play.others[0].flow.route.hold for _ in range(500)]
    assert holds.count(False) == 2


def test_best_effort_that_gets_nothing_is_given_a_turn_in_the_end():
    hog = Policy("hog", delivery=Delivery(deadline=10, on_time=0.5))
    play = Play([hog], others=[BULK])
    play.feeds, play.files = [], [*play.files, File(carriage(hog, 10**8, 10**4), 10**8)]
    play.run(20)
    assert play.others[0].sent == 0
    play.run(100)
    assert 0 < play.others[0].sent < 0.05 * 120 * 600_000


@pytest.mark.parametrize("algorithm", ["ldf", "ldf-utility"])
def test_a_trade_off_moves_sending_to_when_the_link_is_good(algorithm):
    def fading(now):
        return 12e6 if now % 20 < 10 else 3e6

    def play(prefer, trade_off):
        played = Play([feed("a", 0.6, prefer)], 200_000, algorithm=algorithm, trade_off=trade_off)
        share = played.run(205, fading)["a"]
        assert len(played.files) <= 1 and not played.stage.warnings()
        return share, played.busy

    eager, thrifty = play(Preference.ENERGY, 0), play(Preference.ENERGY, 1)
    assert eager == play(Preference.BALANCED, 1)
    assert eager[0] == 1 and 0.6 <= thrifty[0] < 0.9
    assert thrifty[1] < 0.9 * eager[1]


def test_a_reload_keeps_the_count_and_drops_a_promise_that_is_gone():
    play = Play([feed("a", 0.6), feed("b", 0.3)])
    before = play.run(10)
    play.stage.reconfigure(replace(play.config, policies=(feed("a", 0.7),)))
    ((name, now),) = play.stage.status()["promises"].items()
    assert (name, now["promised"], now["share"]) == ("a", 0.7, before["a"])
    assert play.run(20)["a"] >= 0.7


@pytest.mark.parametrize("algorithm", KEEPERS)
def test_any_view_gets_a_schedule_in_which_some_flow_sends(algorithm):
    chance = random.Random(algorithm)
    promised = (feed("a", 0.6), feed("b", 1.0, Preference.ENERGY, TrafficClass.REALTIME_DATA))
    policies = (*promised, FRUGAL, BULK, Policy("live", TrafficClass.REALTIME_VOICE))
    uplinks = {"lte": UplinkConfig("lte", "wwan0", power_curve=CURVE)}
    config = Config(uplinks, policies, promises=PromisesConfig(algorithm))
    table = SimpleNamespace(snapshot=lambda: {"lte": SimpleNamespace(measured=True)})
    stages = (Promises(config, table), Pacing(config))

    def size():
        return chance.choice((0, 1, 20_000, 400_000, 10**12))

    def flow(now):
        one = carriage(chance.choice(policies), 0, late=chance.random() < 0.2)
        dues = (None, now - 5, now, now + 0.3, now + 2, now + 60)
        one.files = [
            Load("file", next(TICKETS), size(), size(), size(), chance.choice(dues), False)
            for _ in range(chance.choice((1, 1, 40)))
        ]
        one.route = Route("lte", stripes=chance.choice(({}, {"lte": None, "gone": 0})))
        one.queued = chance.choice((0, 30_000))
        return one

    for step in range(300):
        now, flows = step / 2, [flow(step / 2) for _ in range(chance.randint(1, 6))]
        link = Uplink("lte", chance.choice((1.0, 5e6, 1e10)), 0.1, loss=chance.choice((0, 1)))
        for stage in stages:
            stage.adjust(View(now, flows, {"lte": link}, {}, frozenset()))
            stage.missed(chance.choice(policies), size())
            stage.delivered(Receipt(chance.choice(policies), size(), True))
            json.dumps([stage.status(), stage.warnings()], allow_nan=False)
            for one in flows:
                stage.explain(one.key, one.policy)
        assert not all(one.route.hold for one in flows)
        assert all(one.route.pace is None or 0 < one.route.pace < link.bandwidth for one in flows)


@pytest.mark.parametrize("value", ["-1", "nan", "inf", '"a lot"'])
def test_a_trade_off_must_be_a_number_in_range(tmp_path, value):
    path = tmp_path / "flowroute.toml"
    path.write_text(f'[promises]\ntrade_off = {value}\n[uplinks.lte]\ninterface = "wwan0"\n')
    with pytest.raises(ConfigError, match=r"promises\.trade_off.*from 0 to 1000"):
        load(path)
