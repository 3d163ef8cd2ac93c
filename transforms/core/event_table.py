"""A batch of events as one column for each field, from the mapping until they are encoded."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Indexes, Mask, is_every, ranks_among_equals
from ampfill.transforms.core.columns.builders import named_entries, numbers, objects
from ampfill.transforms.core.columns.column import Column, Store, as_column, nulls
from ampfill.transforms.core.columns.texts import Texts, records
from ampfill.transforms.core.doubts import Doubt
from ampfill.transforms.core.events import Hint
from ampfill.transforms.core.scalars import Row

_IN_A_LETTER = {"#page_name": "page_name", "#id_salt": "salt", "#key": "key"}
"""How a dead letter spells what goes beside its event's fields."""
_BESIDE = (*_IN_A_LETTER.values(), "rank", "final_id", "order_digest", "hints", "source_type")

NameOf = Callable[[str], str | None]
"""Gives the name under which a property is sent, or None if it is left out."""


@dataclass
class EventTable:
    rows: Indexes
    """The row that each event came from."""
    places: Indexes
    """Each event's number among the events of its row."""
    page_name: Column
    salt: Column
    """Text that goes into a derived id, to tell apart events whose fields are all the same."""
    key: Column
    """The values of the mapping's `key`, and the event's number among its row's of its type."""
    rank: Column
    """The value of `latest_by`. Of several rows for one profile, the highest counts."""
    final_id: Column
    """The insert_id, whether it was mapped or derived."""
    order_digest: Column
    """What `order_digest` gives, for an event that books an order."""
    hints: Column
    """Each event's `Hint`, as a number."""
    source_type: Column
    """The type that a reshaped event had when it got its insert_id."""
    columns: dict[str, Column] = field(default_factory=dict)
    """The column of each field. A field that is null throughout is left out."""
    has_own_time: bool = True
    """This is false for profiles, so that an update is the same from one run to the next."""
    doubts: dict[Doubt, Mask] = field(default_factory=dict)
    """Each doubt, with the events that it is about."""
    mapped_fields: frozenset[str] = frozenset()
    """The fields that a mapping of profiles has a rule for."""
    unnamed_columns: frozenset[str] = frozenset()
    """The folded names of the columns that became properties although no rule names them."""
    property_name: NameOf = str
    """What the mapping makes of a field that has to become an event property."""

    @classmethod
    def of_rows(cls, rows: Indexes) -> "EventTable":
        none = nulls(len(rows))
        return cls(
            rows,
            ranks_among_equals(rows),
            page_name=none,
            salt=none,
            key=none,
            rank=none,
            final_id=none,
            order_digest=none,
            hints=none,
            source_type=none,
        )

    @classmethod
    def of_events(cls, events: list[Row], rows: Indexes) -> "EventTable":
        table, given = cls.of_rows(rows), as_column(Store(events))
        for name in dict.fromkeys(name for event in events for name in event):
            if name in _IN_A_LETTER:
                setattr(table, _IN_A_LETTER[name], given.child(name))
            else:
                table[name] = given.child(name)
        return table

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name] if name in self.columns else nulls(len(self))

    def __setitem__(self, name: str, column: Column) -> None:
        if column.store.size and column.is_present().any():
            self.columns[name] = column
        else:
            self.columns.pop(name, None)

    def copy(self) -> "EventTable":
        return replace(self, columns=dict(self.columns), doubts=dict(self.doubts))

    def keep(self, at: Indexes) -> None:
        """Keep only the events at these indexes, in this order."""
        if not is_every(at, len(self)):
            self.rows, self.places = self.rows[at], self.places[at]
            self.columns = {name: column.take(at) for name, column in self.columns.items()}
            self.doubts = {doubt: applies[at] for doubt, applies in self.doubts.items()}
            for name in _BESIDE:
                setattr(self, name, getattr(self, name).take(at))

    def hint(self, applies: Mask, hint: Hint) -> None:
        self.hints = numbers(self.hints.integers() | applies * hint.value)

    def doubt(self, applies: Mask, doubt: Doubt) -> None:
        if applies.any():
            self.doubts[doubt] = applies | self.doubts.get(doubt, False)

    def events(self) -> Column:
        """Return each event as an object of its fields."""
        return objects(named_entries(self.columns), len(self))

    def text(self, **more: Column) -> Texts:
        """Write each event as the JSON from which an insert_id is derived, with `more` at its end.

        The sync flag is left out, so that a rerun with it changed is not a new history.
        """
        unhashed = (fields.SKIP_SYNC, "" if self.has_own_time else "time")
        hashed = [(name, self.columns[name]) for name in sorted(self.columns.keys() - unhashed)]
        members = (*hashed, *(pair for pair in more.items() if pair[1].is_present().any()))
        return records([(name.encode(), column.coded_json()) for name, column in members])

    def whole_text(self) -> Texts:
        """Write each event as JSON with all of its fields, once it has its id."""
        ids = self.final_id.where(~self["insert_id"].is_present())
        return self.text(insert_id=ids, **{fields.SKIP_SYNC: self[fields.SKIP_SYNC]})

    def beside(self) -> dict[str, Column]:
        return {spelt: getattr(self, name) for spelt, name in _IN_A_LETTER.items()}

    def for_letters(self, at: Indexes) -> list[Row]:
        chosen = {name: one.take(at) for name, one in (self.columns | self.beside()).items()}
        return objects(named_entries(chosen), len(at)).to_list()
