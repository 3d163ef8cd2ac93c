"""A question as the user sees it, with the exact line that gives each answer."""

import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from transforms.core.doubts import DRAFT_A_MAPPING, MEANINGS, Answer, Doubt, Question
from transforms.core.emails import without_emails
from transforms.core.names import listed
from transforms.verdict.settings import VerdictSettings

_IF_ACCEPTED = {
    "price_by_name": "If it is money that was earned",
    "email_column": "To send them all the same",
    "secret_column": "If it holds no secret",
    "updated_rows": "If each update is an event of its own",
    "updated_table": "If no update changes a row's ids, type or time",
    "perhaps_deleted": "If they were not deleted",
    "not_utf8": "To send the other rows, and keep these as dead letters",
}


@dataclass
class Doubted:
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
    kind: str, doubted: Doubted, settings: VerdictSettings, has_sent: bool
) -> Question:
    subjects = sorted({doubt.subject for doubt in doubted.doubts} - {""})
    example = f"{listed(subjects)}, as at {doubted.example}" if subjects else doubted.example
    answers = [
        *_by_mapping(doubted, settings, has_sent),
        *_by_flag(kind, subjects, settings),
    ]
    return Question(kind, doubted.count, MEANINGS[kind], without_emails(example), answers)


def _by_flag(kind: str, subjects: list[str], settings: VerdictSettings) -> Iterator[Answer]:
    """A flag replaces its key in a config file, so a list also has the values that were given."""

    def answer(meaning: str, flag: str, value: bool | str | list[str]) -> Answer:
        if settings.is_from_python:
            return Answer(f"{meaning}, pass", f"{flag}={value!r}")
        words = value if isinstance(value, list) else [str(value).lower()]
        return Answer(f"{meaning}, add", shlex.join([f"--{flag}", *words]))

    inputs = settings.inputs.values()
    if kind in ("overwrites_profiles", "too_many_property_updates"):
        yield answer("To leave profiles as they are", "skip_user_properties_sync", True)
    if kind == "overwrites_profiles":
        yield answer("To build profiles from this history", "skip_user_properties_sync", False)
        return
    if kind == "price_by_name":
        yield answer("To send it as an event property", "price_as_property", True)
    if kind in ("email_column", "secret_column"):
        names = _with_given((one.excluded for one in inputs), subjects)
        yield answer("To leave it out", "exclude", names)
    if kind == "not_utf8":
        meaning = "If the files are Western European text from Windows (or else name theirs)"
        yield answer(meaning, "encoding", "cp1252")
    kinds = ",".join(_with_given((one.accepted for one in inputs), [kind]))
    yield answer(_IF_ACCEPTED.get(kind, "To send them as they are"), "accept", kinds)


def _with_given(given: Iterable[tuple[str, ...]], more: list[str]) -> list[str]:
    return list(dict.fromkeys([*(name for some in given for name in some), *more]))


def _by_mapping(doubted: Doubted, settings: VerdictSettings, has_sent: bool) -> Iterator[Answer]:
    found = [one for doubt in sorted(doubted.doubts, key=repr) for one in doubt.answers]
    if DRAFT_A_MAPPING in found:
        commands = (settings.inputs[name].draft_command for name in sorted(doubted.inputs))
        found += [Answer(DRAFT_A_MAPPING.meaning, command) for command in commands]
    for meaning, line in dict.fromkeys((one.meaning, one.line) for one in found if one.line):
        # Another key or mapping gives other insert_ids, which `where` alone does not.
        if has_sent and "where:" not in line:
            meaning += ", and run once with --allow_mapping_change --changed_rows skip"
        yield Answer(meaning, line)
