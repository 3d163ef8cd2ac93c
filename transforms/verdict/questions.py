"""What the user has answered so far, and the wording of a question with its answers."""

import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from ampfill.transforms.core.dates import ORDERS, WrittenDate, orders_that_fit
from ampfill.transforms.core.doubts import (
    DRAFT_A_MAPPING,
    MEANINGS,
    OVER_MAX_EVENTS,
    UNPLANNED_PROPERTY,
    UNPLANNED_TYPE,
    UNPLANNED_USER_PROPERTY,
    VOLUME_SPIKE,
    Answer,
    Doubt,
    Question,
)
from ampfill.transforms.core.emails import without_emails
from ampfill.transforms.core.names import as_yaml, listed
from ampfill.transforms.core.tally import ReshapedType
from ampfill.transforms.core.volume import Volume
from ampfill.transforms.destinations.destination import EventRules


@dataclass(frozen=True, kw_only=True)
class InputAnswers:
    accepted: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    draft_command: str = ""
    """The command that drafts a mapping, for an input that is mapped by column name."""
    closes_repeats: bool = False
    """Whether this is a replay that gives up the rows which were held as repeats."""
    has_date_order: bool = False
    takes_time_format: bool = True
    earlier_types: frozenset[ReshapedType] = frozenset()
    """What `reshape` gave in earlier runs, if its code has changed since."""
    volume: Volume = field(default_factory=Volume)


@dataclass(frozen=True, kw_only=True)
class VerdictSettings:
    inputs: dict[str, InputAnswers] = field(default_factory=lambda: {"": InputAnswers()})
    order: str = "auto"
    rules: EventRules = EventRules()
    hourly_events: float = float("inf")
    """The most events of one user that are sent in an hour."""
    max_events: int | None = None
    is_from_python: bool = False
    is_replay: bool = False

    def accepts(self, kind: str) -> bool:
        """Whether any input accepts a kind of doubt that is about the run as a whole."""
        return any(kind in answers.accepted for answers in self.inputs.values())


_IF_ACCEPTED = {
    VOLUME_SPIKE: "If so many are right",
    "price_by_name": "If it is money that was earned",
    "email_column": "To send them all the same",
    "secret_column": "If it holds no secret",
    "updated_rows": "If each update is an event of its own",
    "updated_table": "If no update changes a row's ids, type or time",
    "perhaps_deleted": "If they were not deleted",
    "rewritten_rows": "If they are all late rows",
    "copied_revenue": "If each is money of its own",
    "renamed_events": "If none of them has been sent in another form",
    "table_type": "If it is the type that it is most like",
    "resent_too_soon": "To send them all the same",
    "day_or_month": "To send the other rows, and keep these as dead letters",
    "not_utf8": "To send the other rows, and keep these as dead letters",
}


_ABOUT_PROPERTIES = ("email_column", "secret_column", UNPLANNED_PROPERTY, UNPLANNED_USER_PROPERTY)
_RENAMES = {
    UNPLANNED_TYPE: "rename_events: {%s}",
    UNPLANNED_PROPERTY: "event_properties: {rename: {%s}}",
    UNPLANNED_USER_PROPERTY: "user_properties: {rename: {%s}}",
}
_LONGEST_NAME = 180


@dataclass
class QuestionFacts:
    """All that one question is about."""

    count: int = 0
    example: str = ""
    doubts: set[Doubt] = field(default_factory=set)
    inputs: set[str] = field(default_factory=set)

    def add(self, input_name: str, doubt: Doubt, place: str) -> None:
        self.example = min(place, self.example or place)
        self.doubts.add(doubt)
        self.inputs.add(input_name)


def question_about(
    kind: str, doubted: QuestionFacts, settings: VerdictSettings, has_sent: bool
) -> Question:
    subjects = sorted({doubt.subject for doubt in doubted.doubts} - {""})
    planned = dict(sorted((one.subject, one.nearest) for one in doubted.doubts if one.nearest))
    named = [
        f"{name} (did you mean {planned[name]}?)" if name in planned else name for name in subjects
    ]
    example = (
        f"{listed(named, _LONGEST_NAME)}, as at {doubted.example}" if named else doubted.example
    )
    answers = [
        *_by_mapping(doubted, _renaming(kind, planned), settings, has_sent),
        *_by_flag(kind, subjects, doubted.count, settings),
    ]
    return Question(kind, doubted.count, MEANINGS[kind], without_emails(example), answers)


def _flag_answer(
    settings: VerdictSettings, meaning: str, flag: str, value: int | str | list[str]
) -> Answer:
    if settings.is_from_python:
        return Answer(f"{meaning}, pass", f"{flag}={value!r}")
    if isinstance(value, int):
        value = str(value).lower()
    words = value if isinstance(value, list) else [value]
    return Answer(f"{meaning}, add", shlex.join([f"--{flag}", *words]))


def date_answers(
    dates: Collection[WrittenDate], settings: VerdictSettings, takes_format: bool
) -> tuple[Answer, ...]:
    """Give each possible order, as a pattern if one fits every date."""
    fitting, answers = orders_that_fit(dates), []
    for order in fitting or [one for one in ORDERS if any(one in date.orders for date in dates)]:
        patterns = {date.patterns[date.orders.index(order)] for date in dates if fitting}
        has_one = takes_format and len(patterns) == 1
        flag = ("time_format", patterns.pop()) if has_one else ("date_order", order)
        answers.append(_flag_answer(settings, f"If they are written {ORDERS[order]}", *flag))
    return tuple(answers)


def _by_flag(
    kind: str, subjects: list[str], count: int, settings: VerdictSettings
) -> Iterator[Answer]:
    """Write an answer as a flag.

    A flag replaces its key in a config file, so a list also has the values that were given.
    """
    answer = partial(_flag_answer, settings)
    inputs = settings.inputs.values()
    if kind == OVER_MAX_EVENTS:
        yield answer("If so many are right", "max_events", count)
        return
    if kind in ("overwrites_profiles", "too_many_property_updates"):
        yield answer("To leave profiles as they are", "skip_user_properties_sync", True)
    if kind == "overwrites_profiles":
        yield answer("To build profiles from this history", "skip_user_properties_sync", False)
        return
    if kind == "price_by_name":
        yield answer("To send it as an event property", "price_as_property", True)
    if subjects and kind in _ABOUT_PROPERTIES:
        names = _with_given((one.excluded for one in inputs), subjects)
        meaning = "To leave it out" + " of every type" * (kind == UNPLANNED_PROPERTY)
        yield answer(meaning, "exclude", names)
    if kind == "not_utf8":
        meaning = "If the files are Western European text from Windows (or else name theirs)"
        yield answer(meaning, "encoding", "cp1252")
    kinds = ",".join(_with_given((one.accepted for one in inputs), [kind]))
    yield answer(_IF_ACCEPTED.get(kind, "To send them as they are"), "accept", kinds)


def _with_given(given: Iterable[tuple[str, ...]], more: list[str]) -> list[str]:
    return list(dict.fromkeys([*(name for some in given for name in some), *more]))


def _renaming(kind: str, planned: dict[str, str]) -> list[Answer]:
    if not planned:
        return []
    names = ", ".join(f"{as_yaml(name)}: {as_yaml(other)}" for name, other in planned.items())
    meaning = "To send them under the planned names, merge this into the mapping"
    return [Answer(meaning, _RENAMES[kind] % names)]


def _by_mapping(
    doubted: QuestionFacts, first: list[Answer], settings: VerdictSettings, has_sent: bool
) -> Iterator[Answer]:
    found = first + [one for doubt in sorted(doubted.doubts, key=repr) for one in doubt.answers]
    if DRAFT_A_MAPPING in found:
        commands = (settings.inputs[name].draft_command for name in sorted(doubted.inputs))
        found += [Answer(DRAFT_A_MAPPING.meaning, command) for command in commands]
    for meaning, line in dict.fromkeys((one.meaning, one.line) for one in found if one.line):
        # Another key or mapping gives other insert_ids, which `where` or a new name does not.
        if has_sent and not re.search("where(:| =)|date_order|_properties: {rename", line):
            meaning += ", and run once with --allow_mapping_change --changed_rows skip"
        yield Answer(meaning, line)
