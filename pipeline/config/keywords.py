"""Python's keywords, as the flags that they are named after."""

import datetime as dt
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from ampfill.pipeline.config.flags import Usage, advice_if_secret, parse_flags
from ampfill.pipeline.config.mapping_files import declared_mapping
from ampfill.pipeline.config.options import Options
from ampfill.pipeline.config.runner import beam_flags
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import show, suggestion
from ampfill.transforms.events.mapping.python.functions import source_of
from ampfill.transforms.events.settings import MappingSource

_TYPE_NAMES: dict[object, str] = {
    os.PathLike: "PathLike[str]",
    Sequence: "Sequence[str]",
    Mapping: "Mapping[str, Any]",
    Callable: "ToEvents",
}
_NUMBERS: dict[object, type] = {int: Integral, float: Real}


def annotation_of(option: Field[Any]) -> str:
    kind = option.metadata["kind"]
    one = " | ".join(_TYPE_NAMES.get(kind) or kind.__name__ for kind in _types_of(option))
    return f"{one} | Sequence[{one}]" if kind is tuple else one


def _types_of(option: Field[Any]) -> list[Any]:
    """The types that a keyword takes or, if it takes a list, the types of the items."""
    kind = option.metadata["kind"]
    return [str if kind is tuple else kind, *option.metadata["also"]]


def flags_from(keywords: Mapping[str, Any], declared: Sequence[Field[Any]]) -> dict[str, Any]:
    """Parse keywords with the command line's own parser, so that both check values alike.

    None is no value.
    """
    options = {option.name: option for option in declared}
    arguments, as_given = [], dict[str, Any]()
    for name, value in keywords.items():
        if name not in options:
            raise UsageError(f"{show(name)} is not a keyword here. {_advice(name, options)}")
        if value is None:
            continue
        is_list = options[name].metadata["kind"] is tuple and _is_list(value)
        values = [_converted(options[name], one) for one in (value if is_list else [value])]
        if values and isinstance(values[0], str):
            arguments += [f"--{name}={text}" for text in values]
        else:
            as_given[name] = values[0] if values else ()
    return parse_flags(Usage("send", "", declared), arguments)[0] | as_given


def _advice(name: str, options: Mapping[str, object]) -> str:
    if about_secret := advice_if_secret(name, prefix=""):
        return f"No keyword {about_secret}"
    if any(option.name == name for option in fields(Options)):
        return "That flag does not apply."
    if name in beam_flags():
        place = "in the list `beam_options`" if "input" in options else "to your pipeline"
        return f"It is one of Beam's options: give --{name} {place}."
    return suggestion(name, options)


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _converted(option: Field[Any], value: Any) -> str | MappingSource:
    """Convert a keyword's value. No message repeats it, as it may be a misplaced key."""
    types = _types_of(option)
    is_taken = isinstance(value, tuple(_NUMBERS.get(kind, kind) for kind in types))
    if not is_taken or isinstance(value, bytes) or isinstance(value, bool) != (bool in types):
        wanted = annotation_of(option).replace("ToEvents", "a function")
        raise UsageError(f"`{option.name}` takes {wanted}, and not {type(value).__name__}.")
    match value:
        case str():
            return str.__str__(value)
        case os.PathLike():
            return os.fsdecode(value)
        case dt.date():
            return value.isoformat()
        case dt.timedelta():
            seconds = value.total_seconds()
            return str(seconds) if float in types else f"{seconds:.0f}s"
        case dt.timezone() if value is not dt.UTC:
            return dt.time(tzinfo=value).isoformat()[len("00:00:00") :]
        case Sequence():
            return _joined(option.name, value)
        case Mapping():
            return declared_mapping(value, "the mapping dict")
    return source_of(value) if callable(value) else str(value)


def _joined(name: str, items: Sequence[object]) -> str:
    if not all(isinstance(item, str) and "," not in item for item in items):
        raise UsageError(f"`{name}` takes names that are text, and have no comma.")
    return ",".join(map(str, items))


_F = TypeVar("_F", bound=Callable[..., Any])


def with_keywords(options: Sequence[Field[Any]]) -> Callable[[_F], _F]:
    def decorate(function: _F) -> _F:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, _ = signature.parameters.values()
        listed = [inspect.Parameter(one.name, kind, default=one.default) for one in options]
        function.__dict__["__signature__"] = signature.replace(parameters=[*own, *listed])
        return function

    return decorate
