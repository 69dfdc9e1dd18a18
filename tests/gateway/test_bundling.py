"""The routes that the bundling stage gives a flow, on views of the reference network."""

from dataclasses import replace

import pytest

from flowroute.config.classes import Preference
from flowroute.config.model import Config, Delivery, Policy, UplinkConfig
from flowroute.gateway.delivery.bundling import Bundling
from flowroute.gateway.delivery.forecasts import Forecasts
from flowroute.gateway.delivery.radios import Radios
from flowroute.gateway.delivery.stages import Carriage, Load, View
from flowroute.planning.model import Choice, Uplink
from flowroute.sending.route import Route

MB = 1_000_000
LINKS = {
    "wifi": Uplink("wifi", 4.75e6, 0.065, power=0.21),
    "lte": Uplink("lte", 11.4e6, 0.083, power=1.726),
    "umts": Uplink("umts", 3.3e6, 0.345, power=1.678),
}
POLICY = Policy("quakes", prefer=Preference.ENERGY, delivery=Delivery(bundle=True, deadline=4))
DUE = 104.0


class Bench:
    def __init__(self, *policies):
        self.config = Config({name: UplinkConfig(name, name) for name in LINKS}, policies=policies)
        self.forecasts = Forecasts(self.config, {})
        self.stage = Bundling(self.config, None, Radios(None, None, {}), self.forecasts, None)

    def show(self, now, *carriages, **more):
        self.stage.adjust(View(now, carriages, LINKS, {}, frozenset(), **more))

    def route(self, now, unsent, sent=()):
        files = [Load("file", 1, 9 * MB, round(unsent), round(unsent) + 1, DUE, False)]
        carriage = Carriage(
            *("flow", POLICY, Choice("wifi"), Route("wifi"), "wifi", frozenset(LINKS), files),
            late=now > DUE,
            sent=dict.fromkeys(sent, MB),
        )
        self.show(now, carriage)
        return carriage.route


def flat_out(route):
    return {name for name, more in route.stripes.items() if more is None}


def test_a_file_that_just_misses_finishes_on_the_links_that_it_had_and_behind_the_timely():
    bench = Bench(POLICY)
    timely = bench.route(100, 9 * MB)
    assert flat_out(timely) == LINKS.keys()
    for now, unsent in ((DUE - 0.03, 0.7 * MB), (DUE + 0.1, 0.5 * MB), (DUE + 0.4, 0)):
        route = bench.route(now, unsent)
        assert flat_out(route) == {"wifi", "lte"} and route.urgency > timely.urgency
    assert "is late" in bench.stage.warnings()[0]


@pytest.mark.parametrize(("over", "unsent"), [(0.1, 3 * MB), (1.1, 1000)])
def test_a_file_that_misses_by_more_goes_back_to_the_cheap_link(over, unsent):
    bench = Bench(POLICY)
    assert flat_out(bench.route(DUE - 0.5, 4 * MB)) == LINKS.keys()
    assert bench.route(DUE + over, unsent).stripes == {"wifi": None}
    assert not bench.stage.status()["deadlines"]["plans"]


def test_a_file_that_is_late_from_the_start_gets_no_dear_link():
    assert Bench(POLICY).route(DUE + 0.1, 1000).stripes == {"wifi": None}


def test_once_all_is_on_its_way_a_link_that_has_helped_may_relieve_the_cheap_one():
    bench = Bench(POLICY)
    assert bench.route(100, 4 * MB).stripes["lte"] > MB
    assert bench.route(103, 50_000, sent=["wifi", "lte"]).stripes == {}
    assert flat_out(bench.route(103.2, 0, sent=["wifi", "lte"])) == {"wifi", "lte"}


def test_a_file_that_needed_no_help_gets_none_for_its_tail():
    bench = Bench(POLICY)
    bench.route(100, MB)
    assert bench.route(102, 0, sent=["wifi"]).stripes == {}


def test_what_a_policy_sent_before_it_had_a_deadline_is_not_taken_for_one_arrival():
    bench = Bench(replace(POLICY, delivery=Delivery()))
    for second in range(1, 1001):
        if second == 996:
            bench.stage.reconfigure(replace(bench.config, policies=(POLICY,)))
        bench.show(second, appeared={POLICY.name: second * 1000})
    outlook = bench.forecasts.outlooks(1000)[POLICY.name]
    assert outlook.size == pytest.approx(1000)
