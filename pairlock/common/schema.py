"""Builds frozen attrs classes from the plain values of a document, strictly.

A field's name carries its unit, and the key drops it: `lag_ps` is written `lag = "500ms"`,
and `limit_bytes` is written `limit = "2GB"`.
"""

import difflib
import enum
import math
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import attrs

from pairlock.common.errors import InputError
from pairlock.common.units import format_duration, parse_duration_ps, parse_ratio, parse_size_bytes

Keys = tuple[str | int, ...]
"""The way from the top of a document to one value."""


@attrs.frozen
class Parsed:
    """Marks a value that is written as text, such as a quantity with its unit."""

    parse: Callable[[str], Any]


Ratio = Annotated[float, Parsed(parse_ratio)]
INLINE = "inline"
"""Marks a field whose own keys stand in its parent's table. Without any, it keeps its default."""

_PARSER_BY_SUFFIX = {"_ps": Parsed(parse_duration_ps), "_bytes": Parsed(parse_size_bytes)}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


class FieldError(InputError):
    """A class refuses the value of one of its fields. The cause continues the field's name."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(f"{field} {cause}")
        self.field, self.cause = field, cause


class Misfit(Exception):
    """A value that does not fit, and where. The cause continues the name of the place."""

    def __init__(self, keys: Keys, cause: str) -> None:
        self.keys, self.cause = keys, cause


def within(low: float, high: float = math.inf) -> Callable[[object, "attrs.Attribute[Any]", Any], None]:
    """An attrs validator for a closed range, which lets None pass."""

    def validate(_: object, field: "attrs.Attribute[Any]", value: float | None) -> None:
        if value is None or low <= value <= high:
            return
        show = format_duration if field.name.endswith("_ps") else "{:g}".format
        allowed = f"at least {show(low)}" if high == math.inf else f"from {show(low)} to {show(high)}"
        raise FieldError(field.name, f"must be {allowed}, not {show(value)}")

    return validate


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(word[:100].casefold(), by_folded, n=1):
        return f"did you mean {by_folded[close[0]]!r}?"
    return f"choose from {', '.join(by_folded.values())}"


def key_of(field_name: str) -> str:
    return field_name.removesuffix("_ps").removesuffix("_bytes")


def table_keys(cls: type) -> dict[str, Any]:
    """The keys that a class's table takes, with their types."""
    keys: dict[str, Any] = {}
    for field, hint in _fields(cls):
        inline = _inline_class(hint)
        keys |= table_keys(inline) if inline else {key_of(field.name): hint}
    return keys


def table_class(hint: Any) -> type | None:
    """The class behind a table, optional or not. None for any other kind of value."""
    options = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    return next((option for option in options if attrs.has(option)), None)


@attrs.frozen
class Builder:
    folder: Path
    """Relative paths start here."""
    root: type

    def table(self, cls: type, value: object, keys: Keys = ()) -> Any:
        if not isinstance(value, dict):
            raise _wrong_kind(keys, "a table", value)
        known = table_keys(cls)
        for key in value:
            if key not in known:
                raise Misfit((*keys, key), f"is not a known key; {self._advice(key, known)}")
        arguments: dict[Any, Any] = {}
        for field, hint in _fields(cls):
            key = key_of(field.name)
            if inline := _inline_class(hint):
                own = {name: value[name] for name in table_keys(inline) if name in value}
                if own or field.default is attrs.NOTHING:
                    arguments[field.alias] = self.table(inline, own, keys)
            elif key in value:
                parser = _PARSER_BY_SUFFIX.get(field.name.removeprefix(key))
                arguments[field.alias] = self._value(hint, value[key], (*keys, key), parser)
            elif field.default is attrs.NOTHING:
                raise Misfit((*keys, key), "is missing")
        try:
            return cls(**arguments)
        except FieldError as error:
            raise Misfit((*keys, *map(key_of, error.field.split("."))), error.cause) from None
        except ValueError as error:
            raise Misfit(keys, f"is not valid: {error.args[0]}") from None

    def _advice(self, key: str, known: Mapping[str, Any]) -> str:
        if key_of(key) in known:
            return f"write {key_of(key)!r}, with the unit in its value"
        if key in table_keys(self.root):
            return "it belongs at the top of the file, before any [table]"
        for name, hint in table_keys(self.root).items():
            if (table := table_class(hint)) and key in table_keys(table):
                return f"it belongs under [{name}]"
        return suggestion(key, known)

    def _value(self, hint: Any, value: object, keys: Keys, parser: Parsed | None) -> Any:
        origin, parameters = typing.get_origin(hint), typing.get_args(hint)
        if origin is Annotated:
            marks = [mark for mark in parameters[1:] if isinstance(mark, Parsed)]
            return _parse(marks[0], value, keys) if marks else self._value(parameters[0], value, keys, parser)
        if origin in (typing.Union, types.UnionType):
            return self._first_fit(parameters, value, keys, parser)
        if origin is Literal:
            return _choice({option: option for option in parameters}, value, keys)
        if origin in (tuple, list, frozenset):
            return origin(self._items(origin, parameters, value, keys, parser))
        if origin in (dict, Mapping):
            return dict(self._entries(parameters, value, keys, parser))
        if hint is Any:
            return value
        if parser and hint in (int, float):
            return hint(_parse(parser, value, keys))
        if hint is Path:
            return self._path(_scalar(str, value, keys), keys)
        if issubclass(hint, enum.Enum):
            return _choice({member.value: member for member in hint}, value, keys)
        return self.table(hint, value, keys) if attrs.has(hint) else _scalar(hint, value, keys)

    def _first_fit(self, hints: Iterable[Any], value: object, keys: Keys, parser: Parsed | None) -> Any:
        misfits = []
        for hint in hints:
            if hint is not types.NoneType:
                try:
                    return self._value(hint, value, keys, parser)
                except Misfit as misfit:
                    misfits.append(misfit)
        raise max(misfits, key=lambda misfit: len(misfit.keys))

    def _items(
        self, origin: type, hints: tuple[Any, ...], value: object, keys: Keys, parser: Parsed | None
    ) -> Iterator[Any]:
        if not isinstance(value, list):
            raise _wrong_kind(keys, "a list in square brackets", value)
        if origin is not tuple or hints[-1] is ...:
            hints = hints[:1] * len(value)
        if len(hints) != len(value):
            raise Misfit(keys, f"must hold {len(hints)} values, not {len(value)}")
        for position, (hint, item) in enumerate(zip(hints, value, strict=True)):
            yield self._value(hint, item, (*keys, position), parser)

    def _entries(
        self, hints: tuple[Any, ...], value: object, keys: Keys, parser: Parsed | None
    ) -> Iterator[tuple[Any, Any]]:
        if not isinstance(value, dict):
            raise _wrong_kind(keys, "a table", value)
        for key, item in value.items():
            if hints[0] is int and not key.isdecimal():
                raise Misfit((*keys, key), "must be named by a whole number")
            name = int(key) if hints[0] is int else self._value(hints[0], key, (*keys, key), None)
            yield name, self._value(hints[1], item, (*keys, key), parser)

    def _path(self, text: str, keys: Keys) -> Path:
        if not text or "\0" in text:
            raise _wrong_kind(keys, "a path", text)
        if text == "-":  # standard input
            return Path(text)
        try:
            return self.folder / Path(text).expanduser()
        except RuntimeError:  # a name that merely starts with a tilde
            return self.folder / text


def _fields(cls: type) -> Iterator[tuple["attrs.Attribute[Any]", Any]]:
    hints = typing.get_type_hints(cls, include_extras=True)
    return ((field, hints[field.name]) for field in attrs.fields(cls) if field.init)


def _inline_class(hint: Any) -> type | None:
    return table_class(hint.__origin__) if INLINE in getattr(hint, "__metadata__", ()) else None


def _parse(parser: Parsed, value: object, keys: Keys) -> Any:
    # A bare number goes through the parser too, which then asks for its unit.
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise _wrong_kind(keys, _KINDS[str], value)
    try:
        return parser.parse(str(value))
    except InputError as error:
        raise Misfit(keys, f"is not valid: {error}") from None


def _choice(options: Mapping[Any, Any], value: object, keys: Keys) -> Any:
    for option, meaning in options.items():
        if type(option) is type(value) and option == value:
            return meaning
    raise Misfit(keys, f"cannot be {_shown(value)}; {suggestion(str(value), map(str, options))}")


def _scalar(kind: type, value: object, keys: Keys) -> Any:
    if type(value) is int and abs(value) >= 2**63:
        raise Misfit(keys, "does not fit in 64 bits")
    if isinstance(value, float) and not math.isfinite(value):
        raise _wrong_kind(keys, "a finite number", value)
    widened = kind is float and type(value) is int
    whole = kind is int and isinstance(value, float) and value.is_integer()
    if type(value) is kind or widened or whole:
        return kind(value)
    raise _wrong_kind(keys, _KINDS[kind], value)


def _wrong_kind(keys: Keys, wanted: str, value: object) -> Misfit:
    return Misfit(keys, f"must be {wanted}, not {_shown(value)}")


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return repr(value[:60]) if isinstance(value, str) else str(value).lower()[:60]
