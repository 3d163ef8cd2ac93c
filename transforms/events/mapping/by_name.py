"""The mapping used when none is given: columns fill the fields that they are named like."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Mask, mask_at
from ampfill.transforms.core.columns.builders import are_repeated, named_entries, objects
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries
from ampfill.transforms.core.columns.kinds import EMPTY, OBJECT, UNFILLED, WORDS
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.doubts import Doubt
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import NO_NAMES, listed
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.mapping.declared.spec import Condition
from ampfill.transforms.events.mapping.presets.orders import is_named_like_a_purchase
from ampfill.transforms.events.mapping.presets.registry import recognised_preset
from ampfill.transforms.events.mapping.source import (
    OTHER_NAME,
    ColumnNames,
    Shape,
    Source,
    is_data,
    with_dates,
    with_instants,
)
from ampfill.transforms.events.values.conversions import to_float
from ampfill.transforms.events.values.objects import own_entries

SYNONYMS = {
    "event_type": ("event", "event_name"),
    "time": ("timestamp", "event_time", "event_timestamp"),
    "device_id": ("anonymous_id",),
}
REQUIRED = {"an event type": ("event_type",), "an id": fields.ID_FIELDS, "a time": ("time",)}


def _matches(
    columns: ColumnNames, having: Callable[[str], Mask]
) -> Iterator[tuple[str, str, Mask]]:
    """Yield each field with each column that fills it, and the rows in which it does.

    That is a row's first spelling of the field's name or, if it has none, its only synonym.
    """
    for field in fields.FIELDS:
        is_open = np.ones(1, bool)
        for name in columns.spellings(field):
            yield field, name, is_open & (has_it := having(name))
            is_open = is_open & ~has_it
        synonyms = {name: having(name) for name in _synonyms(field, columns) if is_open.any()}
        for name, has_it in synonyms.items():
            yield field, name, is_open & has_it & (sum(synonyms.values()) == 1)


def match_columns(columns: ColumnNames) -> dict[str, str]:
    """Find the column for each field, in a row that has all of these columns."""
    found = _matches(columns, lambda name: np.ones(1, bool))
    return {field: name for field, name, applies in found if applies.any()}


def has_required(columns: ColumnNames) -> bool:
    matched = match_columns(columns)
    return all(matched.keys() & set(options) for options in REQUIRED.values())


def _synonyms(field: str, columns: ColumnNames) -> list[str]:
    return [name for synonym in SYNONYMS.get(field, ()) for name in columns.spellings(synonym)]


class ByNameMapping:
    kind = "events"
    keeps_identical_rows = names_identical_rows = False
    where: tuple[Condition, ...] = ()
    named_properties: frozenset[str] | None = frozenset()
    key: tuple[str, ...] = ()
    wanted_columns: frozenset[str] = frozenset()
    session_gap: int | None = None
    excluded = NO_NAMES
    hashed: frozenset[str] = frozenset()
    id_paths: frozenset[str] = frozenset()
    paths: frozenset[str] | None = frozenset()
    deciding_paths: frozenset[str] = frozenset()

    def fits(self, columns: ColumnNames) -> bool:
        return has_required(columns)

    def check(self, shape: Shape) -> None:
        """Accept any columns, as this mapping names none."""

    def apply(self, source: Source) -> EventTable:
        source.used.update(source.shape.columns)
        table, prices, tiers = EventTable.of_rows(source.owners), {}, {}
        for field, name, applies in _matches(source.columns, source.rows.has):
            if not applies.any():
                continue
            rows, values = source.where(applies), source.column(name).where(applies)
            rows.reserve_column(name)
            if field == "time":
                values = with_dates(rows, with_instants(rows, values), name)
            elif field == "device_id" and name != field and not source.shape.has_schema:
                source.warn.met.add(OTHER_NAME)
            elif field == "price":
                prices[name] = applies
            elif field == "plan":
                # In most exports `plan` is a subscription tier, and not Amplitude's tracking plan.
                is_plan = values.are(OBJECT) | values.where(values.are(WORDS)).test(
                    _begins_an_object
                )
                tiers[name], values = values.where(~is_plan), values.where(is_plan)
            table[field] = table[field].otherwise(values)
        for name, applies in prices.items():
            table.doubt(applies & _may_be_views(table), Doubt("price_by_name", name))
        rest = source.unnamed(source.rest(partial(is_data, shape=source.shape)))
        properties = concat_entries([rest, named_entries(tiers, UNFILLED)])
        if len(properties.rows):
            table["event_properties"] = _merged(source, properties, table["event_properties"])
        return table

    def finish(self, table: EventTable) -> None:
        """Leave the events as they are."""

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        matched = match_columns(ColumnNames(shape.columns))
        for keys in dict.fromkeys(map(tuple, () if shape.has_schema else sample)):
            matched = match_columns(ColumnNames(keys)) | matched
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
        if rest := [n for n in shape.columns if n not in matched.values() and is_data(n, shape)]:
            own = filter(None, [matched.pop("event_properties", None)])
            matched["event_properties"] = listed([*own, *rest])
        lines = [f"{field} <- {column}" for field, column in matched.items()]
        return ["Mapping columns by name:", *(f"  {line}" for line in lines), *filter(None, [hint])]

    def selection(self) -> object:
        return None


def _may_be_views(table: EventTable) -> Mask:
    """Mark the events that have a price, and that nothing shows to be purchases."""
    is_purchase = table["event_type"].test(is_named_like_a_purchase)
    others = Scope(len(table)).where(table["price"].is_present() & ~is_purchase)
    prices = others.each(partial(to_float, "price"), table["price"])
    return prices.test(bool) & table["revenueType"].are(EMPTY)


def _begins_an_object(text: str | None) -> bool:
    return text is not None and text.lstrip().startswith("{")


def _merged(source: Source, cells: Entries, given: Column) -> Column:
    """Merge a row's other columns into its own event_properties, which win over them."""

    def compare(key: str, of_column: object, own: object) -> None:
        if of_column != own:
            source.warn("property_collision", key)

    has_cells = mask_at(cells.rows, len(source))
    both = concat_entries([cells, own_entries(source, "event_properties", given.where(has_cells))])
    if len(both.rows) > len(cells.rows) and (is_twice := are_repeated(both)).any():
        count = len(cells.rows)
        earlier = objects(cells.only(is_twice[:count]), len(source)).entries()
        later = objects(both.only(is_twice), len(source)).entries()
        source.over(later.rows).each(compare, later.keys, earlier.values, later.values)
    return choose(has_cells, objects(both, len(source)), given)


def _with_candidates(need: str, field: str, shape: Shape) -> str:
    candidates = _synonyms(field, ColumnNames(shape.columns))
    return f"{need} ({field} could be any of {listed(candidates)})" if candidates else need
