"""Reads text files however an editor or a shell saved them."""

import codecs
import os
import re
import stat
from pathlib import Path

from flowroute.errors import ConfigError
from flowroute.text import printable

_LARGEST = 4 << 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with plain newlines and no byte-order mark.

    Bytes that are not UTF-8 come back as os.fsdecode gives them, since their encoding is unknown.
    """
    shown = printable(str(path))
    try:
        # Opening a named pipe would otherwise wait for a writer.
        with open(path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            mode = os.fstat(file.fileno()).st_mode
            if not (stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
                raise ConfigError(f"{shown}: this is not a file")
            os.set_blocking(file.fileno(), True)
            data = file.read(_LARGEST + 1)
    except FileNotFoundError:
        raise ConfigError(f"{shown}: no such file") from None
    except PermissionError:
        raise ConfigError(
            f"{shown}: permission denied; run as root or as a user who may read it"
        ) from None
    except OSError as error:
        raise ConfigError(f"{shown}: cannot be read: {error.strerror}") from None
    if len(data) > _LARGEST:
        raise ConfigError(f"{shown}: over {_LARGEST >> 20} MiB; is this the right file?")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise ConfigError(f"{shown}: damaged {encoding.upper()}; save it as UTF-8") from None
    if "\0" in text:
        raise ConfigError(f"{shown}: holds zero bytes, so it is damaged or is not text")
    # Joining files leaves marks at the starts of lines.
    return re.sub("(?m)^\ufeff+", "", re.sub("\r+\n|\r", "\n", text)).rstrip("\x1a")


def is_token(text: str) -> bool:
    """Whether a secret was pasted in the wrong place, where no message may repeat it."""
    return re.search(r"flowroute\d+\.[\w-]{80}", text) is not None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the first character tells: in all our files it is ASCII.
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    known = {"x000": "utf-32-le", "000x": "utf-32-be", "x0": "utf-16-le", "0x": "utf-16-be"}
    return known.get(zeros) or known.get(zeros[:2], "utf-8")
