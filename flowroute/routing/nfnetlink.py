"""The little of nftables that is read or deleted over netlink: no program to start, or to need."""

import errno
import struct
from collections.abc import Iterator

from flowroute.links.netlink import HEADER, NETLINK_NETFILTER, Netlink, attribute, attributes

INET = 1

_NFTABLES = 10
_GET_TABLE, _DELETE_TABLE, _GET_CHAIN, _DELETE_CHAIN, _GET_RULE, _GET_GENERATION = 1, 2, 4, 5, 7, 16
_ONLY_IF_EMPTY = 0x100  # NLM_F_NONREC
_BODY = HEADER.size + 4
_COUNTER = attribute(1, b"counter\0")  # an expression's name, which its data follows


def _dump(kind: int, family: int = 0, only: bytes = b"") -> Iterator[tuple[int, dict[int, bytes]]]:
    try:
        with Netlink(NETLINK_NETFILTER) as netlink:
            messages = netlink.dump(_NFTABLES << 8 | kind, bytes((family, 0, 0, 0)) + only)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EPROTONOSUPPORT, errno.ENOENT):
            raise
        return  # a kernel without nftables
    for message in messages:
        yield message[HEADER.size], attributes(message, _BODY)


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")


def _name(kind: int, text: str) -> bytes:
    return attribute(kind, text.encode() + b"\0")


def tables() -> set[tuple[int, str]]:
    return {(family, _text(found[1])) for family, found in _dump(_GET_TABLE)}


def dormant(family: int, table: str) -> bool:
    return any(_text(f[1]) == table and f[2][3] & 1 for _, f in _dump(_GET_TABLE, family))


def chains() -> set[tuple[int, str, str]]:
    return {(family, _text(found[1]), _text(found[3])) for family, found in _dump(_GET_CHAIN)}


def rules(family: int, table: str) -> Iterator[tuple[str, bytes, int]]:
    """Each rule's chain, its expressions up to its counter, and the bytes that it has counted."""
    for _, found in _dump(_GET_RULE, family, _name(1, table)):
        if _text(found[1]) == table:
            expressions, counter, rest = found.get(4, b"").partition(_COUNTER)
            counted = attributes(attributes(rest)[2])[1] if counter else b""
            yield _text(found[2]), expressions, int.from_bytes(counted)


def generation() -> int:
    """Rises with every transaction, whoever makes it."""
    with Netlink(NETLINK_NETFILTER) as netlink:
        (message,) = netlink.request(_NFTABLES << 8 | _GET_GENERATION, bytes(4))
    return int(struct.unpack("!I", attributes(message, _BODY)[1])[0])


def delete(family: int, table: str, chain: str | None = None, only_if_empty: bool = False) -> bool:
    body = bytes((family, 0, 0, 0)) + _name(1, table) + (_name(3, chain) if chain else b"")
    kind = _DELETE_CHAIN if chain else _DELETE_TABLE
    try:
        with Netlink(NETLINK_NETFILTER) as netlink:
            netlink.transaction(_NFTABLES, kind, body, _ONLY_IF_EMPTY if only_if_empty else 0)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EBUSY, errno.EOPNOTSUPP, errno.EPROTONOSUPPORT):
            raise
        return False
    return True
