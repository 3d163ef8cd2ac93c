"""Whether a declared mapping fits an input, judged by its first rows before a run starts."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ampfill.transforms.core import fields
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import (
    NO_NAMES,
    TYPO_SIMILARITY,
    listed,
    nearest,
    suggestion,
)
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.mapping.declared.spec import ObjectRule, Spec
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.events.mapping.source import ColumnNames, Node, Shape, Source
from ampfill.transforms.events.values.objects import as_objects

_SAMPLED_ROWS = 200
"""A first look at fewer JSON rows than this has seen the whole file."""


class Review:
    """Checks a declared mapping against an input's columns. Each check raises UsageError."""

    def __init__(self, name: str, spec: Spec, shape: Shape) -> None:
        self._name = name
        self._spec = spec
        self._shape = shape
        self._preset = PRESETS.get(spec.extends or "")

    def check_schema(self, columns: ColumnNames) -> None:
        for path in self._absent(columns):
            raise self._lacks(path, suggestion(path, columns.names))

    def check_names(self, sample: list[Row], unused: list[str]) -> None:
        shape = self._shape
        columns = ColumnNames(shape.columns)
        # JSON may omit a column from its first rows, so only a likely typo is refused there.
        for path in self._absent(columns):
            if match := nearest(path.partition(".")[0], unused, TYPO_SIMILARITY):
                raise self._lacks(path, f"Did you mean {match!r}?")
        for path in sorted(self._spec.wanted_columns() - set(shape.columns)):
            if match := _misspelled_key(path, Source.of_sample(shape, sample)):
                raise self._lacks(path, f"Did you mean {match!r}?")
        whole_row = Source.of_sample(shape._replace(has_schema=True), [{}])
        is_passed_over = self._preset and any(self._preset.other_rows(whole_row))
        if (needed := self.lacking(columns)) and not is_passed_over:
            raise UsageError(
                f"{self._name} finds no {' or '.join(needed)} in {shape.source}, whose columns "
                f"are: {listed(shape.columns)}. Run `ampfill init` on it for a draft mapping."
                + "".join(map(self._as_constant, self._absent(columns)))
            )

    def lacking(self, columns: ColumnNames) -> tuple[str, ...]:
        """Return the first fields of which the mapping needs one, and finds none."""
        needs = (("event_type",), ("time",), fields.ID_FIELDS, ("group_value",))
        return next((needed for needed in needs if self._plainly_lacks(needed, columns)), ())

    def check_selections(
        self, sample: list[Row], apply: Callable[[Spec, Source], EventTable]
    ) -> None:
        """Refuse misspelt names in `exclude`, `only` and `rename`."""
        shape = self._shape
        for name, block in self._spec.blocks.items():
            # Objects differ from row to row, so a key may just be absent from the sample.
            is_closed = not block.has_objects and (shape.has_schema or len(sample) < _SAMPLED_ROWS)
            if block.exclude:
                keys = self._keys_in(name, block, Source.of_sample(shape, sample), apply)
                known = sorted({*shape.columns, *keys})
                # With no rows to look into, the keys of objects are unknown.
                is_known_whole = bool(sample) or not block.has_objects
                others = [one for one in known if one not in block.exclude]
                for excluded in block.exclude.unmatched(known):
                    if is_closed or (is_known_whole and nearest(excluded, others, TYPO_SIMILARITY)):
                        raise UsageError(
                            f"{self._name} excludes {excluded!r} from {name}, but {shape.source} "
                            f"has no such column or key. {suggestion(excluded, known)}"
                        )
            if block.wanted and is_closed:
                self._check_wanted(name, block)

    def _check_wanted(self, name: str, block: ObjectRule) -> None:
        """Refuse the plain mistakes in `only` and `rename`. Later files may have more columns."""
        columns = ColumnNames(self._shape.columns)
        paths = (path for rule in self._spec.rules() for path in rule.paths())
        used = {place.column for path in paths for place in columns.places(path)}
        left = [one for one in columns.names if one not in used]
        others = [one for one in left if one not in block.wanted]
        for wanted in block.wanted.unmatched([*left, *block.rename.values(), *block.fields]):
            if columns.spellings(wanted):
                advice = "Another rule uses that column, so name it under `fields`."
            elif match := nearest(wanted, others, TYPO_SIMILARITY):
                advice = f"Did you mean {match!r}?"
            else:
                continue
            raise UsageError(
                f"{self._name} names {wanted!r} in the `only` or `rename` of {name}, but "
                f"{self._shape.source} gives no such property. {advice}"
            )

    def _keys_in(
        self,
        name: str,
        block: ObjectRule,
        source: Source,
        apply: Callable[[Spec, Source], EventTable],
    ) -> Iterator[str]:
        """Yield the keys that an object would have if its rule took them all as they are."""
        whole = replace(block, only=None, exclude=NO_NAMES, rename={})
        spec = replace(self._spec, blocks={name: whole}, where=())
        for built in apply(spec, source)[name].where(source.active()).to_list():
            for key, value in (built or {}).items():
                yield from value if key in fields.OPERATORS and type(value) is dict else [key]

    def _as_constant(self, path: str) -> str:
        """Advise a constant, as people write `event_type: Purchase` and mean the text."""
        for name, rules in self._spec.values.items():
            if (
                len(rules) == 1
                and rules[0].columns == (path,)
                and name not in (*fields.ID_FIELDS, "time")
            ):
                return f" If that is the text itself, write `{name}: {{value: {path}}}`."
        return ""

    def _plainly_lacks(self, needed: tuple[str, ...], columns: ColumnNames) -> bool:
        rules = [rule for name in needed for rule in self._spec.values.get(name, ())]
        paths = [path for rule in rules for path in rule.paths()]
        if self._preset and not rules:
            paths = list(self._preset.needs.get(needed[0], ()))
        has_constant = any(not rule.paths() or rule.default is not None for rule in rules)
        return bool(paths) and not has_constant and not any(map(columns.locate, paths))

    def _absent(self, columns: ColumnNames) -> Iterator[str]:
        return (
            path for path in sorted(self._spec.wanted_columns()) if columns.locate(path) is None
        )

    def _lacks(self, path: str, advice: str) -> UsageError:
        advice += self._as_constant(path)
        return UsageError(
            f"{self._name} names the column {path!r}, which {self._shape.source} lacks. {advice} "
            f"If only some of the input has it, write {{column: {path}, optional: true}}."
        )


def _misspelled_key(path: str, source: Source) -> str | None:
    """Find the path that was likely meant, if no sampled object has this one's last key."""
    parent, _, key = path.rpartition(".")
    if not (parent and source.columns.locate(parent)):
        return None
    values = source.value(parent)
    if Node(parent, values).at(source, key).is_present().any():
        return None
    keys = as_objects(Scope(len(values)), parent, values).entries().keys.distinct()[0]
    match = None if key in keys else nearest(key, keys, TYPO_SIMILARITY)
    return match and f"{parent}.{match}"
