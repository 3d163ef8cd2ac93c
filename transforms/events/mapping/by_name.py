"""The mapping used when none is given: columns fill the fields that they are named like."""

from collections.abc import Sequence

from transforms.core import fields
from transforms.core.errors import UsageError
from transforms.core.event_table import EventTable
from transforms.core.names import listed
from transforms.core.records import Row
from transforms.events.mapping.binding import Binding, Shape, Warn
from transforms.events.mapping.columns import Columns, data_columns, filled_columns
from transforms.events.mapping.fingerprint import IDENTIFYING
from transforms.events.mapping.presets.table import recognised_preset
from transforms.events.values.conversions import to_object

SYNONYMS = {
    "event_type": ("event", "event_name"),
    "time": ("timestamp", "event_time", "event_timestamp"),
    "device_id": ("anonymous_id",),
}
REQUIRED = {"an event type": ("event_type",), "an id": fields.ID_FIELDS, "a time": ("time",)}


def match_columns(names: tuple[str, ...]) -> dict[str, str]:
    """The column for each field that has one."""
    columns = Columns(names)
    matched = {}
    for field in fields.FIELDS:
        named, candidates = columns.spellings(field), _synonyms(field, columns)
        if named or len(candidates) == 1:
            matched[field] = (named or candidates)[0]
    return matched


def _synonyms(field: str, columns: Columns) -> list[str]:
    return [name for synonym in SYNONYMS.get(field, ()) for name in columns.spellings(synonym)]


class ByNameMapping:
    kind = "events"
    has_other_ids = False
    keeps_identical_rows = False
    key: tuple[str, ...] = ()
    wanted_columns: frozenset[str] = frozenset()
    excluded: frozenset[str] = frozenset()

    def __init__(self, warn: Warn, as_first_release: bool) -> None:
        self._as_first_release = as_first_release
        self._warn = warn

    def bind(self, shape: Shape) -> Binding:
        matched = match_columns(shape.columns)
        pairs = tuple(matched.items())
        rest = self._rest(shape, matched)
        has_plan = "plan" in matched

        def to_events(row: Row) -> Sequence[Row]:
            event = {}
            for field, column in pairs:
                event[field] = row.get(column)
            properties = filled_columns(row, rest)
            # In most exports `plan` is a subscription tier, and not Amplitude's tracking plan.
            if has_plan and not _is_object(event["plan"]):
                properties |= filled_columns(row, [matched["plan"]])
                del event["plan"]
            if properties:
                given = event.get("event_properties")
                event["event_properties"] = self._merged(properties, given) if given else properties
            return (event,)

        is_event_already = (
            len(pairs) == len(shape.columns) and not has_plan and all(a == b for a, b in pairs)
        )
        return Binding(_as_it_is if is_event_already else to_events, set(shape.columns))

    def _rest(self, shape: Shape, matched: dict[str, str]) -> list[str]:
        names = data_columns(shape.columns, self._as_first_release)
        return [name for name in names if name not in matched.values()]

    def _merged(self, columns: Row, given: object) -> Row:
        own = {k: v for k, v in to_object("event_properties", given).items() if v is not None}
        for name in own.keys() & columns.keys():
            if own[name] != columns[name]:
                self._warn("property_collision", name)
        return columns | own

    def finish(self, table: EventTable) -> bool:
        return False

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        matched = match_columns(shape.columns)
        preset = recognised_preset(shape.columns, sample)
        hint = f"This looks like an export from {preset}: try --mapping {preset}." if preset else ""
        lacking = [
            _with_candidates(need, options[0], shape)
            for need, options in REQUIRED.items()
            if not matched.keys() & set(options)
        ]
        if lacking:
            raise UsageError(
                f"No column of {shape.source} plainly holds {' or '.join(lacking)}. Its columns "
                f"are: {listed(shape.columns)}. "
                + (
                    hint
                    or "Run `ampfill init` on it for a draft mapping, and pass it as --mapping. "
                    "A table of users or accounts needs one with `kind: users` or `kind: groups`."
                )
            )
        if rest := self._rest(shape, matched):
            own = filter(None, [matched.pop("event_properties", None)])
            matched["event_properties"] = listed([*own, *rest])
        lines = [f"{field} <- {column}" for field, column in matched.items()]
        return ["Mapping columns by name:", *(f"  {line}" for line in lines), *filter(None, [hint])]

    def identity(self) -> dict[str, object]:
        return dict.fromkeys(IDENTIFYING, "by name")

    def content(self) -> object:
        return "automatic"

    former_content = content

    def selection(self) -> object:
        return None


def _as_it_is(row: Row) -> Sequence[Row]:
    return (row,)


def _is_object(value: object) -> bool:
    return isinstance(value, dict) or (isinstance(value, str) and value.lstrip().startswith("{"))


def _with_candidates(need: str, field: str, shape: Shape) -> str:
    candidates = _synonyms(field, Columns(shape.columns))
    return f"{need} ({field} could be any of {listed(candidates)})" if candidates else need
