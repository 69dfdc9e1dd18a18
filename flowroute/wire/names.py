"""Which file names may travel. Names are bytes, relative to the spool."""

MAX_NAME = 4096
MAX_PART = 255
MAX_DEPTH = 128
_NOT_PLAIN = "the name is not a plain relative path"


def objection(name: bytes) -> str | None:
    """Why `name` cannot be stored, or None if it can."""
    if len(name) > MAX_NAME:
        return f"the name is longer than {MAX_NAME} bytes"
    if b"\0" in name:
        return _NOT_PLAIN
    parts = name.split(b"/")
    if len(parts) > MAX_DEPTH:
        return f"the name is more than {MAX_DEPTH} folders deep"
    for part in parts:
        if part in {b"", b".", b".."}:
            return _NOT_PLAIN
        if len(part) > MAX_PART:
            return f"a part of the name is longer than {MAX_PART} bytes"
    return None
