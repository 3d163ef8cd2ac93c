"""Rows that record a change to another row, and would otherwise count as one more event."""

from collections.abc import Iterator

import numpy as np

from ampfill.transforms.core.arrays import Mask
from ampfill.transforms.core.doubts import (
    DRAFT_A_MAPPING,
    REWRITTEN_ROWS,
    UPDATED_TABLE,
    Answer,
    Doubt,
)
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Hint
from ampfill.transforms.core.names import as_yaml
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.events.mapping.declared.spec import Condition
from ampfill.transforms.events.mapping.keys import likely_keys
from ampfill.transforms.events.mapping.loaders import (
    Change,
    ChangeMark,
    change_marks,
    is_loaders_own,
)
from ampfill.transforms.events.mapping.protocol import RowMapping
from ampfill.transforms.events.mapping.source import ColumnNames
from ampfill.transforms.events.settings import MappingSource


class Changes:
    """A loader's marks on a set of rows, except those that the mapping itself interprets."""

    def __init__(self, layers: list[RowSet], mapping: RowMapping, source: MappingSource) -> None:
        self._rows, self._mapping, self._source = layers[-1], mapping, source
        self._found: list[tuple[ChangeMark, Mask]] = []
        for rows in layers:
            for mark in change_marks(names := rows.names):
                deciding = set().union(*map(ColumnNames(names).places, mapping.deciding_paths))
                # Code reaches into a column in ways that cannot be seen.
                place = mark.place if mapping.paths is not None else mark.place._replace(path=None)
                if place not in deciding and (is_on := mark.is_on(rows)).any():
                    self._found.append((mark, is_on))

    def deleted_rows(self, tally: Tally) -> Mask:
        are_deleted = np.zeros(len(self._rows), bool)
        for mark, is_on in self._found:
            if mark.change is Change.DELETED:
                tally.warn(mark.change.value, mark.path, int(np.sum(is_on & ~are_deleted)))
                are_deleted |= is_on
        return are_deleted

    def add_doubts(self, table: EventTable) -> None:
        """Doubt the rows that are updates. One with an id is harmless, as its id goes only once."""
        has_own_id = bool(self._mapping.key) or self._mapping.kind != "events"
        is_exposed = ~(table["insert_id"].is_present() | has_own_id)
        leaving_out = tuple(self._leaving_out()) if self._found else ()
        for mark, is_on in self._found:
            doubt = Doubt(mark.change.value, mark.path, leaving_out)
            if mark.change is Change.UPDATED:
                table.hint(is_on[table.rows], Hint.IS_UPDATE)
                answers = (*doubt.answers, *self._naming_a_key())
                table.doubt(is_on[table.rows] & is_exposed, doubt._replace(answers=answers))
            elif mark.change is Change.PERHAPS_DELETED:
                table.doubt(is_on[table.rows], doubt)
        # Amplitude knows an id only on one device, so a mapped one does not cover a new user_id.
        is_uncovered = np.full(len(table), not has_own_id)
        for doubt, covers in ((UPDATED_TABLE, is_exposed), (REWRITTEN_ROWS, is_uncovered)):
            if doubt in table.doubts:
                applies = table.doubts.pop(doubt) & covers & is_uncovered
                table.doubt(applies, doubt._replace(answers=tuple(self._naming_a_key())))
                is_uncovered = is_uncovered & ~applies

    def _leaving_out(self) -> Iterator[Answer]:
        """Offer one `where` that leaves out all the rows in doubt, as a file can have only one."""
        conditions = {one.path: one for one in self._mapping.where}
        for other, _ in self._found:
            if other.change is not Change.DELETED:
                earlier = conditions.get(other.path, Condition(other.path, (), negated=True))
                texts = tuple(dict.fromkeys([*earlier.texts, *other.values]))
                conditions[other.path] = Condition(other.path, texts, negated=True)
        value = f"{{{', '.join(map(_written, conditions.values()))}}}"
        return self._in_the_mapping("To leave these rows out", "where", value)

    def _naming_a_key(self) -> Iterator[Answer]:
        names = likely_keys(name for name in self._rows.columns if not is_loaders_own(name))
        for name in [] if self._mapping.keeps_identical_rows else names[:1]:
            meaning = "If this column identifies a row, so that each row goes once"
            yield from self._in_the_mapping(meaning, "key", f"[{as_yaml(name)}]")

    def _in_the_mapping(self, meaning: str, setting: str, value: str) -> Iterator[Answer]:
        source, is_where = self._source, setting == "where"
        if source.kind == "automatic":
            yield DRAFT_A_MAPPING
        elif not is_where or self._mapping.paths is not None:  # `to_events` has no `where`.
            yield source.answer(meaning, setting, value, is_where and bool(self._mapping.where))


def _written(condition: Condition) -> str:
    values = f"[{', '.join(map(as_yaml, condition.texts))}]"
    return f"{as_yaml(condition.path)}: " + (f"{{not: {values}}}" if condition.negated else values)
