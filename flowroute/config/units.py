"""Quantities as people write them. Each parser raises ValueError with the cause and the mend."""

import re
from collections.abc import Mapping

from flowroute.text import printable

_QUANTITY = re.compile(r"(\d{1,18}(?:\.\d{0,18})?|\.\d{1,18}) ?([^\d\s.,+-][^\d]*)?", re.ASCII)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_PREFIXES |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SIZE = re.compile(r"(?i:([kmgt]i?)?)(B|b|(?i:bytes?))", re.ASCII)
_RATE = re.compile(
    r"(?i:([kmgt]i?)?)(?:(B|b|(?i:bytes?|bits?))(?i:/s|/sec|ps)|((?i:bits?)))", re.ASCII
)
_SECONDS = {
    spelling: factor
    for factor, spellings in {
        1e-6: "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s",
        1e-3: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "min mins minute minutes",
        3600: "h hr hour hours",
        86400: "d day days",
    }.items()
    for spelling in spellings.split()
}
_CENTURY = 36525 * 86400  # a thread cannot be made to wait for more than 292 years
_WATTS = {"mw": 1e-3, "w": 1.0, "milliwatt": 1e-3, "milliwatts": 1e-3, "watt": 1.0, "watts": 1.0}
_JOULES = {"mj": 1e-3, "j": 1.0, "joule": 1.0, "joules": 1.0, "mwh": 3.6}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def parse_size(text: str) -> int:
    """Bytes. GB is decimal, as providers bill, and GiB is binary."""
    kind = 'an amount of data, such as "20 GB"'
    number, unit = _split(text, kind)
    found = _SIZE.fullmatch(unit)
    if not found:
        raise _wrong(text, kind)
    prefix, base = found[1] or "", found[2]
    if base == "b" and not unit.islower():
        raise ValueError(f'{_quoted(text)} could be bits or bytes; write "{number:g} {prefix}B"')
    return round(number * _PREFIXES[prefix.lower()])


def parse_rate(text: str) -> float:
    """Bit/s. A capital B means bytes."""
    kind = 'a rate, such as "12 Mbit/s"'
    number, unit = _split(text, kind)
    found = _RATE.fullmatch(unit)
    if not found:
        raise _wrong(text, kind)
    prefix, base = found[1] or "", found[2] or found[3]
    # In "MBPS" and "mb/s" the case of the b may say nothing, and a wrong guess is eightfold.
    if (base == "B" and unit.isupper()) or (base == "b" and unit in ("mb/s", "gb/s")):
        bits, octets = (f'"{number:g} {prefix.upper()}{word}/s"' for word in ("bit", "B"))
        raise ValueError(f"{_quoted(text)} could be bits or bytes; write {bits} or {octets}")
    in_bytes = base == "B" or base.lower().startswith("byte")
    return number * _PREFIXES[prefix.lower()] * (8 if in_bytes else 1)


def parse_duration(text: str) -> float:
    """Seconds."""
    seconds = _scaled(text, _SECONDS, 'a time, such as "300 ms", "30 s" or "5 min"')
    if seconds > _CENTURY:
        raise ValueError(f"{_quoted(text)} is over 100 years; write a shorter time")
    return seconds


def parse_power(text: str) -> float:
    """Watts. No radio draws megawatts, so "MW" is read as "mW"."""
    return _scaled(text, _WATTS, 'a power, such as "210 mW" or "1.7 W"')


def parse_energy(text: str) -> float:
    """Joules."""
    return _scaled(text, _JOULES, 'an energy, such as "800 mJ" or "3 J"')


def parse_frequency(text: str) -> float:
    """Hertz."""
    return _scaled(text, _HERTZ, 'a frequency, such as "10 MHz"')


def parse_share(text: str) -> float:
    """From 0 to 1."""
    kind = 'a share from "0%" to "100%"'
    percent = _scaled(text, {"%": 1}, kind)
    if percent > 100:
        raise _wrong(text, kind)
    return percent / 100


def _scaled(text: str, units: Mapping[str, float], kind: str) -> float:
    number, unit = _split(text, kind)
    if unit.lower() not in units:
        raise _wrong(text, kind)
    return number * units[unit.lower()]


def _split(text: str, kind: str) -> tuple[float, str]:
    found = _QUANTITY.fullmatch(" ".join(text.split()))
    if not found:
        if re.search(r"\d,\d", text):
            raise ValueError(
                f"{_quoted(text)} has a comma; write decimals with a point and thousands with none"
            )
        raise _wrong(text, kind)
    if not found[2]:
        raise ValueError(f"{_quoted(text)} has no unit; write {kind}")
    return float(found[1]), found[2].replace(" ", "")


def _wrong(text: str, kind: str) -> ValueError:
    return ValueError(f"{_quoted(text)} is not {kind}")


def _quoted(text: str) -> str:
    return f'"{printable(text[:80])}"'


def format_size(size: float) -> str:
    return _prefixed(size, "B")


def format_rate(rate: float) -> str:
    return _prefixed(rate, "bit/s")


def format_duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1000:.{0 if seconds >= 0.01 else 1}f} ms"


def _prefixed(number: float, unit: str) -> str:
    for prefix in ("", "k", "M", "G"):
        if number < 999.5:
            return f"{number if prefix else round(number):.3g} {prefix}{unit}"
        number /= 1000
    return f"{number:.1f} T{unit}"
