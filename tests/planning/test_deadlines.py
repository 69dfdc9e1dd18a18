import random
from collections import Counter
from dataclasses import replace

import pytest

from flowroute.config.classes import Preference, TrafficClass
from flowroute.config.deadlines import SPLITS, SPREADS
from flowroute.config.model import Delivery, Policy
from flowroute.gateway.delivery.parcels import forecast, merged
from flowroute.planning import backlogs, deadlines
from flowroute.planning.backlogs import Backlog
from flowroute.planning.carriers import Carrier, fitting, outrun
from flowroute.planning.deadlines import Parcel
from flowroute.planning.forecast import Outlook
from flowroute.planning.model import Uplink

MB = 1_000_000
WIFI = Carrier(Uplink("wifi", 4.75e6, 0.065, cost_per_gb=0.01, power=0.21), 0.1)
LTE = Carrier(Uplink("lte", 11.4e6, 0.083, cost_per_gb=2, power=1.726), 0.1)
UMTS = Carrier(Uplink("umts", 3.3e6, 0.345, cost_per_gb=10, power=1.678), 0.1)
LINKS = (WIFI, LTE, UMTS)
ALL = frozenset(each.name for each in LINKS)


def policy(prefer="energy", bundle=True, deadline=1.0, **more):
    return Policy("p", prefer=Preference(prefer), delivery=Delivery(bundle, deadline), **more)


def parcel(size, due, **more):
    return Parcel(policy(deadline=due, **more), round(size * MB), due, ALL, ALL)


def plan(*parcels, links=LINKS, algorithm="exact"):
    return deadlines.plan(links, parcels, algorithm)


@pytest.mark.parametrize("algorithm", SPLITS)
@pytest.mark.parametrize(
    ("size", "due", "uplinks"),
    [(4, 15, ["wifi"]), (6, 4, ["wifi", "lte"]), (7.2, 4, ["wifi", "lte", "umts"])],
)
def test_a_file_takes_only_the_uplinks_that_its_deadline_needs(algorithm, size, due, uplinks):
    (allotment,) = plan(parcel(size, due), algorithm=algorithm)
    assert list(allotment.shares) == uplinks and not allotment.all_out
    assert sum(allotment.shares.values()) == size * MB


def test_the_preference_decides_between_a_cheap_and_a_frugal_link():
    links = (replace(WIFI, link=replace(WIFI.link, cost_per_gb=5)), LTE)
    chosen = [list(plan(parcel(1, 9, prefer=p), links=links)[0].shares) for p in ("cost", "energy")]
    assert chosen == [["lte"], ["wifi"]]


def test_a_record_with_a_very_short_deadline_still_takes_the_cheap_link():
    (allotment,) = plan(parcel(0.001, 0.15, bundle=False))
    assert list(allotment.shares) == ["wifi"] and not allotment.all_out


def test_waking_costs_energy_and_time():
    links = (replace(WIFI, wake_energy=2.0), LTE)
    assert list(plan(parcel(1, 60), links=links)[0].shares) == ["lte"]
    assert list(plan(parcel(9, 60), links=links)[0].shares) == ["wifi"]
    links = (WIFI, replace(LTE, wake_time=4.0), UMTS)
    assert list(plan(parcel(3, 4), links=links)[0].shares) == ["wifi", "umts"]


def test_the_margin_is_given_up_before_a_deadline_is_called_lost():
    tight, lost = (plan(parcel(size, 4))[0] for size in (9, 10))
    assert tight.all_out and not tight.shortfall and set(tight.shares) == ALL
    assert lost.all_out and 0 < lost.shortfall < MB


def test_no_awake_link_is_dropped_in_the_last_round_trip_and_none_is_woken_for_it():
    last = replace(parcel(0.5, 4), due=0.03)
    (allotment,) = plan(last)
    assert set(allotment.shares) == ALL and allotment.shortfall == MB // 2
    assert list(plan(last, links=(WIFI, replace(LTE, wake_time=0.2)))[0].shares) == ["wifi"]


def test_a_lost_deadline_takes_no_room_from_a_later_one():
    lost, later = plan(parcel(50, 2), parcel(1, 3))
    assert lost.shortfall and list(later.shares) == ["wifi"]


def test_a_link_that_breaks_the_requirements_is_the_last_resort():
    links = (replace(WIFI, link=replace(WIFI.link, loss=0.1)), LTE)
    fit = fitting(links, policy())
    easy, hard = (replace(parcel(size, 4), fit=fit) for size in (1, 6))
    assert list(plan(easy, links=links)[0].shares) == ["lte"]
    assert list(plan(hard, links=links)[0].shares) == ["wifi", "lte"]


def test_real_time_data_goes_ahead_whatever_its_deadline():
    realtime = parcel(4, 60, traffic_class=TrafficClass.REALTIME_DATA)
    assert list(plan(parcel(1, 4), realtime)[0].shares) == ["lte"]
    assert list(plan(parcel(1, 4), links=(replace(WIFI, realtime=4 * MB), LTE))[0].shares) == [
        "lte"
    ]


def test_a_forecast_feed_with_a_shorter_deadline_takes_its_room_first():
    file, feed = parcel(10, 30), Outlook(wait=1, size=400_000, gap=1, rate=400_000, age=600)
    coming = list(forecast(policy(deadline=2), feed, [file.due], ALL, ALL))
    assert sum(each.size for each in coming) == 28 * 400_000
    assert list(plan(file)[0].shares) == ["wifi"]
    assert plan(file, *coming)[0].shares["lte"] > 4 * MB


def test_many_files_make_few_parcels_and_none_gets_a_later_deadline():
    pieces = [(1 + number / 10, 1000) for number in range(1000)]
    parcels = merged(pieces)
    assert len(parcels) < 50
    for due, _ in pieces:
        assert sum(n for t, n in parcels if t <= due) >= sum(n for t, n in pieces if t <= due)


@pytest.mark.parametrize("algorithm", SPLITS)
def test_plans_for_many_files_keep_to_rates_quotas_conflicts_and_policies(algorithm):
    chance = random.Random(1)
    links = (
        replace(WIFI, wake_time=1.0),
        replace(LTE, quota=6 * MB, rivals=frozenset(["umts"])),
        replace(UMTS, rivals=frozenset(["lte"])),
    )
    for _ in range(300):
        parcels = []
        for due in sorted(chance.uniform(0.1, 20) for _ in range(6)):
            allowed = frozenset(chance.sample(sorted(ALL), chance.randint(1, 3)))
            rule = policy(chance.choice(list(Preference)), chance.random() < 0.7)
            parcels.append(Parcel(rule, chance.randint(1, 4 * MB), due, allowed, allowed))
        booked = Counter()
        for each, allotment in zip(
            parcels, plan(*parcels, links=links, algorithm=algorithm), strict=True
        ):
            assert allotment.shares.keys() <= each.allowed
            assert each.policy.delivery.bundle or len(allotment.shares) <= 1
            assert sum(allotment.shares.values()) + allotment.shortfall >= each.size
            if not allotment.shortfall:
                booked.update(allotment.shares)
            for link in links:
                assert booked[link.name] <= link.rate * max(0, each.due - link.wake_time)
        assert booked["lte"] <= 6 * MB and not (booked["lte"] and booked["umts"])


def test_a_distant_link_is_spared_the_last_bytes():
    assert [outrun(LINKS, size) for size in (2 * MB, MB // 2, 0)] == [set(), {"umts"}, {"umts"}]
    assert outrun([UMTS], 0) == set()


def spread(size, links=LINKS, algorithm="exact"):
    backlog = Backlog(policy("cost", deadline=None), size * MB, ALL)
    return backlogs.plan(links, [backlog], 10, 10.0, algorithm)[0]


@pytest.mark.parametrize("algorithm", SPREADS)
def test_a_backlog_that_the_cheapest_link_can_clear_stays_on_it(algorithm):
    found = spread(20, algorithm=algorithm)
    assert (found.shares, found.rounds, found.flat_out) == ({"wifi": 20 * MB}, 4, {"wifi"})


def test_a_longer_backlog_is_rationed_to_dearer_links_and_a_huge_one_takes_more_rounds():
    longer, huge = spread(100), spread(1000)
    assert (longer.rounds, longer.flat_out) == (10, {"wifi"})
    assert longer.shares == pytest.approx({"wifi": 53.4 * MB, "lte": 46.6 * MB}, rel=0.01)
    assert (huge.rounds, huge.flat_out) == (46, ALL)


def test_a_quota_binds_over_all_rounds_with_the_headers():
    shares = spread(100, links=(WIFI, replace(LTE, quota=21.6 * MB), UMTS)).shares
    assert shares["lte"] == pytest.approx(20 * MB) and shares["umts"] > 20 * MB
    assert spread(100, links=(replace(WIFI, quota=MB),)) is None


def test_backlogs_of_two_policies_share_the_cheap_link_as_their_rules_allow():
    free = Backlog(policy("cost", deadline=None), 40 * MB, ALL)
    bound = replace(free, allowed=frozenset(["wifi", "umts"]))
    first, second = backlogs.plan(LINKS, [free, bound], 10, 10.0, "exact")
    assert list(first.shares) == ["wifi", "lte"] and second.shares == {"wifi": 40 * MB}
