"""Takes typed values out of a TOML file, and names the file, the key and the mend if it cannot."""

import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

from flowroute.config.reading import is_token, read_text
from flowroute.errors import ConfigError
from flowroute.text import printable

T = TypeVar("T")
D = TypeVar("D")

# Each table's keys, by its dotted name. "" is the top of the file and "*" any name.
Schema = Mapping[str, Collection[str]]


class Table:
    """A table whose keys are all in the schema. Parsers take text and raise ValueError."""

    def __init__(
        self,
        file: Path,
        schema: Schema,
        values: Mapping[str, object],
        name: str = "",
        kind: str = "",
    ) -> None:
        self.file, self._schema, self._values = file, schema, values
        self._name, self._kind = name, kind
        for key in values:
            if kind in schema and key not in schema[kind]:
                raise self.error(key, f"unknown key; {self._mend(key)}")

    @classmethod
    def read(cls, file: Path, schema: Schema) -> "Table":
        text = read_text(file)
        try:
            return cls(file, schema, tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            raise ConfigError(printable(f"{file}: {_syntax(text, str(error))}")) from None

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def names(self) -> list[str]:
        return list(self._values)

    def about(self, key: str, message: str) -> str:
        return printable(f"{self.file}: {_dotted(self._name, key)}: {message}")

    def error(self, key: str, message: str) -> ConfigError:
        return ConfigError(self.about(key, message))

    def table(self, key: str) -> "Table":
        values, name = self._values.get(key, {}), _dotted(self._name, key)
        if not isinstance(values, dict):
            raise self.error(key, f"this is a table; write [{name}] with its keys below it")
        kind = _dotted(self._kind, key if self._kind in self._schema else "*")
        return Table(self.file, self._schema, values, name, kind)

    def get(self, key: str, parse: Callable[[str], T], default: D) -> T | D:
        return self._parse(key, self._values[key], parse) if key in self else default

    def need(self, key: str, parse: Callable[[str], T], example: str) -> T:
        if key not in self:
            raise self.error(key, f"missing; add a line such as {key} = {example}")
        return self._parse(key, self._values[key], parse)

    def each(self, key: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        """A list without its repeats. A lone value is a list of one."""
        values = self._values.get(key, [])
        items = values if isinstance(values, list) else [values]
        return tuple(dict.fromkeys(self._parse(key, item, parse) for item in items))

    def flag(self, key: str, default: bool) -> bool:
        value = self._values.get(key, default)
        if not isinstance(value, bool):
            raise self.error(key, "write true or false, without quotes")
        return value

    def _parse(self, key: str, value: object, parse: Callable[[str], T]) -> T:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise self.error(key, "write one number, or one text in quotes")
        try:
            text = str(value)
            if is_token(text):
                raise ValueError("a token belongs in a file of its own, which token_file names")
            if re.search("[\udc80-\udcff]", text):
                raise ValueError(f'"{text}" is not UTF-8; save the file as UTF-8')
            if "\0" in text:
                raise ValueError("holds a zero character; take it out")
            return parse(text)
        except ValueError as error:
            raise self.error(key, str(error)) from None

    def _mend(self, key: str) -> str:
        homes = [kind for kind, keys in self._schema.items() if key in keys]
        if homes == [""]:
            return "move it to the top of the file, above the first [table]"
        if homes:
            return f"it belongs under [{homes[-1].replace('*', 'NAME')}]"
        return suggest(key, self._schema[self._kind])


def suggest(word: str, known: Iterable[str]) -> str:
    import difflib

    known = list(known)
    close = difflib.get_close_matches(word.lower()[:80], known, n=1)
    return f'did you mean "{close[0]}"?' if close else f"choose from {', '.join(known)}"


def one_of(choices: Iterable[str]) -> Callable[[str], str]:
    """Letter case, and hyphens against spaces or underscores, do not matter."""
    known = {_folded(choice): choice for choice in choices}

    def parse(text: str) -> str:
        if _folded(text) not in known:
            raise ValueError(f'"{text}" is not known; {suggest(text, known.values())}')
        return known[_folded(text)]

    return parse


def named(kind: str, names: Collection[str]) -> Callable[[str], str]:
    """One of the names that the user gave to things of that kind, in any letter case."""

    def parse(text: str) -> str:
        alike = [name for name in names if name.lower() == text.strip().lower()]
        if text not in names and not alike:
            raise ValueError(f'no {kind} is called "{text}"; {suggest(text, names)}')
        return text if text in names else alike[0]

    return parse


def integer(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if re.fullmatch(r"-?[0-9]{1,12}|0x[0-9a-f]{1,12}", text := text.strip().lower()):
            number = int(text, 16 if "x" in text else 10)
            if lowest <= number <= highest:
                return number
        raise ValueError(f'"{text}" is not a whole number from {lowest} to {highest}')

    return parse


def price(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < 1e15:
        raise ValueError(f'"{text}" is not a price; write a plain number such as 2.5, or 0')
    return number


def positive(parse: Callable[[str], T]) -> Callable[[str], T]:
    def checked(text: str) -> T:
        if not (value := parse(text)):
            raise ValueError(f'"{text}" is zero; write more than that, or leave the key out')
        return value

    return checked


def _folded(text: str) -> str:
    return re.sub(r"[\s_-]", "", text.lower())


def _dotted(table: str, key: str) -> str:
    return f"{table}.{key}" if table else key


def _syntax(text: str, complaint: str) -> str:
    """Adds the line and the likely mend to tomllib's complaint."""
    place = re.search(r"at line (\d+), column \d+\)$", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    code = line.partition("#")[0]
    if re.search(r"[\w-]{40}", line):  # tokens stay out of logs
        return f"not valid TOML: {complaint}; a token belongs in a file of its own"
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", code):
        mend = 'replace the curly quotes with "'
    elif re.search(r"[^\S \t]|[\u200b\ufeff]", code):
        mend = "replace the unusual space with a plain one"
    elif "twice" in complaint or "overwrite" in complaint:
        mend = "it is given twice, so take one out"
    elif re.search(r"=\s*(?i:true|false|yes|no|on|off)\s*$", code):
        mend = "write true or false in lower case"
    elif re.search(r"=\s*[^\s\"'\[{]", code):
        mend = 'put the value in quotes, like "12 Mbit/s"'
    else:
        mend = 'lines look like [table] or key = "value"'
    return f"not valid TOML: {complaint}: {line.strip()[:100]}; {mend}"
