"""Rows that record a change to another row, and would otherwise count as one more event."""

import numpy as np

from transforms.core.arrays import Flags
from transforms.core.rows import RowSet
from transforms.core.tally import Tally
from transforms.events.mapping.loaders import Change, change_marks
from transforms.events.mapping.paths import Columns
from transforms.events.mapping.protocol import Mapping


class Changes:
    def __init__(self, layers: list[RowSet], mapping: Mapping) -> None:
        self._found: list[tuple[Change, Flags, str]] = []
        self.are_left_out = np.zeros(len(layers[0]), bool)
        for rows in layers:
            names = (*rows.columns, *rows.others.store.keys())
            for mark in change_marks(names):
                change = mark.change
                if change is Change.UNDONE and mapping.paths is None:
                    change = Change.DELETED  # Its code may make events of them.
                is_decided = mark.place in map(Columns(names).locate, mapping.deciding_paths)
                if change is Change.DELETED or not is_decided:
                    is_on, path = mark.is_on(rows), ".".join(filter(None, mark.place))
                    self._found.append(
                        (change, is_on, path if change is Change.UNDONE else mark.where)
                    )
                    self.are_left_out |= is_on & (change is Change.UNDONE)

    def warn(self, tally: Tally, has_events: Flags, has_own_id: Flags) -> None:
        """An update is harmless where its row has an id, as that goes once."""
        untold = {
            Change.UNDONE: self.are_left_out.copy(),
            Change.DELETED: has_events.copy(),
            Change.UPDATED: has_events & ~has_own_id,
        }
        for change, is_on, example in self._found:
            if count := int(np.sum(is_on & untold[change])):
                tally.warn(change.value, example, count)
                untold[change] &= ~is_on
