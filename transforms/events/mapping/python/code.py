"""A mapping's code, once it is loaded: its function, its settings and its errors."""

import copy
import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any

from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.fields import FIELDS
from ampfill.transforms.core.scalars import Row, plain
from ampfill.transforms.events.mapping.declared.spec import SETTINGS, has_gap
from ampfill.transforms.events.mapping.fingerprint import innermost
from ampfill.transforms.events.mapping.python.functions import FunctionSource
from ampfill.transforms.events.mapping.python.modules import Importer
from ampfill.transforms.events.mapping.python.syntax import gives_nothing, names_read
from ampfill.transforms.events.settings import MappingSource

_OF_TO_EVENTS = ("key", "identical_rows", "session_id")
_OF_RESHAPE = (*_OF_TO_EVENTS, "extends", "preset_options", "where", "rename_events")
_ABSENT = object()


class Code:
    """Loads a Python mapping. Raises UsageError if it has a mistake."""

    def __init__(self, source: MappingSource) -> None:
        self._source = source
        self._files = {source.name: "", **{path: f" of {path}" for path, _ in source.modules}}
        holder = self._load()
        self.settings = self._settings_in(holder)
        """What the code sets of the keys that a YAML mapping has."""
        self.name = "reshape" if "extends" in self.settings or source.base else "to_events"
        self._function = self._function_in(holder)
        self.takes_row = self.name == "reshape" and self._takes_row()

    def _load(self) -> Any:
        """Return the module or the function, whose attributes are the settings."""
        source = self._source
        if source.kind == "function" and not isinstance(source, FunctionSource):
            return self._absent
        try:
            if not isinstance(source, FunctionSource):
                return Importer(source).run()
            function = source.load()
        except (Exception, SystemExit) as error:
            place = "Put it beside the mapping, or install it" if source.path else "Install it"
            advice = f". {place} wherever the job runs." * isinstance(error, ModuleNotFoundError)
            cause = self._describe(error)
            raise UsageError(f"{source.name} cannot be loaded: {cause}{advice}") from None
        if inner := innermost(function)[0]:
            self._files[inner.__code__.co_filename] = ""
        return function

    def _absent(self, *given: Row) -> None:
        raise UsageError(
            f"These rows were mapped by {self._source.name}, which is not stored with its run. "
            f"Save it in a .py file as `{self.name}`, and pass that as --mapping."
        )

    def check_is_stored(self) -> None:
        """Refuse a replay that needs a function, of which its run stored only the text."""
        if self._function == self._absent:
            self._absent()

    def _settings_in(self, holder: Any) -> dict[str, Any]:
        """Find the settings, and refuse what looks like one and would do nothing."""
        source = self._source
        read = names_read(source.text) if source.kind == "python" else set()
        extends = hasattr(holder, "extends") and not hasattr(holder, "to_events")
        own, settings = _OF_RESHAPE if extends else _OF_TO_EVENTS, {}
        for name in (*SETTINGS, "latest_by", "session_id", *(FIELDS if extends else ())):
            if (value := getattr(holder, name, _ABSENT)) is _ABSENT:
                continue
            if name in own and (name not in read or _has_a_settings_form(name, value)):
                settings[name] = value
            elif name not in read and (
                isinstance(value, str | dict) or (extends and value is None)
            ):
                raise UsageError(f"{source.name} sets `{name}`, {_why_unused(name, extends)}")
        if not _has_a_settings_form("key", settings.get("key", ())):
            raise UsageError(f'In {source.name}, key must be a list, as in key = ["order_id"].')
        return settings

    def _function_in(self, holder: Any) -> Callable[..., Any]:
        source = self._source
        function = holder if source.kind == "function" else getattr(holder, self.name, None)
        if self.name == "reshape" and not callable(function):
            raise UsageError(f"{source.name} sets `extends`, so it must define reshape(event).")
        if hasattr(holder, "reshape") and not callable(function):
            raise UsageError(
                f'{source.name} defines reshape, and needs a line like extends = "ga4".'
            )
        if not callable(function):
            raise UsageError(f"{source.name} must define a function to_events(row).")
        if self.name == "reshape" and gives_nothing(source.text):
            raise UsageError(
                f"In {source.name}, reshape gives no event, so all would be dropped. Add `return "
                "event` or `yield event`."
            )
        return function  # type: ignore[no-any-return]

    def _takes_row(self) -> bool:
        """Whether `reshape` has a second argument. One with a default counts if it is `row`."""
        signature = inspect.signature(self._function)
        second = [*signature.parameters.values()][1:2]
        takes = any(one.default is one.empty or one.name == "row" for one in second)
        takes &= all(one.kind is not one.VAR_KEYWORD for one in second)
        try:
            signature.bind(*[{}] * (1 + takes))
        except TypeError:
            raise UsageError(
                f"In {self._source.name}, reshape must take (event) or (event, row)."
            ) from None
        return takes

    def events_from(self, *given: Row) -> list[Row]:
        """Call the function, and return copies of the events that it gives. Raises Refused."""
        try:
            result = self._function(*given)
            results = () if result is None else [result] if isinstance(result, Mapping) else result
            events = [plain(event) for event in results if event is not None]
            if not all(isinstance(event, dict) for event in events):
                raise TypeError(f"{self.name} must give dicts")
            if any(has_gap(event.get("session_id")) for event in events):
                raise TypeError('session_id = {"gap": ...} is a setting, and no value of an event')
        except (Exception, SystemExit) as error:
            message = f"{self._describe(error)}. Handle this row in {self._source.name}."
            raise Refused("mapping_error", message) from None
        return events

    def _describe(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if frame.filename in self._files]
        where = f" at line {ours[-1].lineno}{self._files[ours[-1].filename]}" if ours else ""
        return f"{type(error).__name__}{where}: {str(error)[:300]}"


def _has_a_settings_form(name: str, value: object) -> bool:
    """Tell a setting from a variable of the same name that the code has for its own use."""
    if name == "key":
        return isinstance(value, list | tuple) and all(isinstance(one, str) for one in value)
    return has_gap(value) if name == "session_id" else isinstance(value, str | dict)


def _why_unused(name: str, extends: bool) -> str:
    if name == "extends":
        return "so it takes reshape(event) and no to_events."
    if extends:
        return "which would do nothing. Do that in reshape, or in a YAML mapping that it extends."
    return "which to_events cannot have. Remove it, and do that in the code."


def copy_of(row: Row) -> Row:
    """Copy a row for the code, so that a dead letter shows it as it was read."""
    return {k: copy.deepcopy(v) if type(v) in (dict, list) else v for k, v in row.items()}
