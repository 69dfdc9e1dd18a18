"""The radios that files need on."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from flowroute.config.model import Config
from flowroute.gateway.delivery.deadlines import NEXT_WRITE, Booking
from flowroute.gateway.delivery.radios import Radios
from flowroute.gateway.delivery.stages import Carriage, View
from flowroute.planning.model import Flow

EARLY = 1.0  # a radio is up this long before a forecast arrival


def wishes(
    radios: Radios,
    config: Config,
    view: View,
    bookings: Iterable[Booking],
    busy: Sequence[Carriage],
    hurries: Callable[[str], bool],
) -> list[str]:
    """After the deadlines' come the uplinks in use, or rivals would keep displacing each other."""
    names = [
        name
        for parcel, allotment in bookings
        for name in allotment.shares
        if parcel.size > NEXT_WRITE and parcel.start <= radios.wake_time(name) + EARLY
    ]
    names += [each.route.primary for each in busy if each.route.primary and not each.route.hold]
    for carriage in busy:
        if carriage.choice.waiting or not carriage.usable:
            names += radios.by_hope(carriage.policy.uplinks or config.uplinks)
        elif not hurries(carriage.key):
            names += _preferred(radios, view, carriage)
    return list(dict.fromkeys(names))


def _preferred(radios: Radios, view: View, carriage: Carriage) -> Iterator[str]:
    """Its stripes, and a better uplink if the work would outlast its waking."""
    yield from (name for name, more in carriage.route.stripes.items() if more != 0)
    links = [view.uplinks[name] for name in carriage.usable]
    if better := radios.better(links, Flow(carriage.key, carriage.policy, current=carriage.uplink)):
        seconds = 8 * carriage.unsent / max(link.bandwidth for link in links)
        lasts = any(file.growing for file in carriage.files) or carriage.choice.unmet
        if lasts or seconds > radios.wake_time(better):
            yield better
