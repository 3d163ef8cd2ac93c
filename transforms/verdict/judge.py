"""The verdict, as a plain function of the first phase's tally and of what the user has said.

A question stops the run, and someone must answer it. That suits a first run, and a doubt about many
events. But a sync runs with nobody watching. So once its ledger has sent anything, a doubt about
only a few events holds those, and the others go.
"""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ampfill.transforms.core.doubts import (
    ACROSS_FILES,
    DRAFT_A_MAPPING,
    MEANINGS,
    OUTCOMES,
    REPEATS,
    UPDATED_TABLE,
    Answer,
    Doubt,
    Outcome,
    Question,
)
from ampfill.transforms.core.emails import without_emails
from ampfill.transforms.core.names import listed
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.destinations.destination import EventRules


@dataclass(frozen=True, kw_only=True)
class InputAnswers:
    accepted: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    draft_command: str = ""
    """The command that drafts a mapping, for an input that is mapped by column name."""
    closes_repeats: bool = False
    """Whether this is a replay that gives up the rows which were held as repeats."""


@dataclass(frozen=True, kw_only=True)
class VerdictSettings:
    inputs: dict[str, InputAnswers] = field(default_factory=lambda: {"": InputAnswers()})
    order: str = "auto"
    rules: EventRules = EventRules()
    hourly_events: float = float("inf")
    """The most events of one user that are sent in an hour."""
    is_from_python: bool = False

    def accepts(self, kind: str) -> bool:
        """Whether any input accepts a kind of doubt that is about the run as a whole."""
        return any(kind in answers.accepted for answers in self.inputs.values())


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
    example = f"{listed(subjects)}, as at {doubted.example}" if subjects else doubted.example
    answers = [
        *_by_mapping(doubted, settings, has_sent),
        *_by_flag(kind, subjects, settings),
    ]
    return Question(kind, doubted.count, MEANINGS[kind], without_emails(example), answers)


def _by_flag(kind: str, subjects: list[str], settings: VerdictSettings) -> Iterator[Answer]:
    """Write an answer as a flag.

    A flag replaces its key in a config file, so a list also has the values that were given.
    """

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


def _by_mapping(
    doubted: QuestionFacts, settings: VerdictSettings, has_sent: bool
) -> Iterator[Answer]:
    found = [one for doubt in sorted(doubted.doubts, key=repr) for one in doubt.answers]
    if DRAFT_A_MAPPING in found:
        commands = (settings.inputs[name].draft_command for name in sorted(doubted.inputs))
        found += [Answer(DRAFT_A_MAPPING.meaning, command) for command in commands]
    for meaning, line in dict.fromkeys((one.meaning, one.line) for one in found if one.line):
        # Another key or mapping gives other insert_ids, which `where` alone does not.
        if has_sent and "where:" not in line:
            meaning += ", and run once with --allow_mapping_change --changed_rows skip"
        yield Answer(meaning, line)


_FEW = 0.05
MANY_UPDATES = Doubt("too_many_property_updates")

Grouping = Literal["device", "user"]


class Ruling(NamedTuple):
    """What becomes of the events that have one doubt."""

    action: Literal["ask", "hold", "merge"]
    doubt: Doubt
    """The doubt as dead letters will have it. Merged rows are counted under its kind."""


@dataclass
class Verdict:
    sends: bool = False
    questions: list[Question] = field(default_factory=list)
    rulings: dict[tuple[str, Doubt], Ruling] = field(default_factory=dict)
    """The ruling on each input's doubts. An event goes if none of its doubts is here."""
    held_users: frozenset[str] = frozenset()
    """The users whose events are held if they set user properties."""
    sorts_by: Grouping | None = None
    """Whether each device's events, or each user's, must be in time order."""
    events: int = 0
    """How many events go."""


def judge(tally: Tally, settings: VerdictSettings, has_sent: bool) -> Verdict:
    """Decide whether a run sends, and what it holds.

    What is only a note, or was accepted, is added to the tally's warnings.
    """
    verdict = Verdict(rulings=dict(_rulings(tally, settings)))
    doubted: dict[str, QuestionFacts] = defaultdict(QuestionFacts)
    for (name, doubts), count in tally.waiting.items():
        rulings = [verdict.rulings[name, one] for one in doubts if (name, one) in verdict.rulings]
        if all(ruling.action == "ask" for ruling in rulings):
            verdict.events += count
            for kind in {ruling.doubt.kind for ruling in rulings}:
                doubted[kind].count += count
            for _, doubt in rulings:
                doubted[doubt.kind].add(name, doubt, tally.doubt_examples[doubt])
    for kind, some in list(doubted.items()):
        valid = sum(tally.doubted[doubt] for doubt in some.doubts)
        is_odd = (
            _are_few(some.count, verdict.events) or 0 < valid <= _FEW * tally.event_types.total()
        )
        if has_sent and is_odd and kind != UPDATED_TABLE.kind:
            verdict.events = max(verdict.events - doubted.pop(kind).count, 0)
            for key, (_, doubt) in verdict.rulings.items():
                if doubt.kind == kind:
                    verdict.rulings[key] = Ruling("hold", doubt)
    for kind, some in _about_the_run(tally, settings, verdict, has_sent):
        if settings.accepts(kind) or (has_sent and kind == "column_never_seen"):
            tally.warn(kind, some.example, some.count)
        else:
            doubted[kind] = some
    if undecoded := _not_utf8(tally, settings, verdict.events, has_sent):
        doubted["not_utf8"] = undecoded
    verdict.questions = [
        question_about(*pair, settings, has_sent) for pair in sorted(doubted.items())
    ]
    verdict.sends = not verdict.questions
    verdict.sorts_by = _grouping(tally, settings.order)
    if verdict.sends and verdict.sorts_by and verdict.events and settings.order == "auto":
        why = "some change profiles" if tally.profile_changes else "some devices change hands"
        tally.warn("time_order", why, verdict.events)
    return verdict


def _are_few(count: int, among: int) -> bool:
    return count == 1 or count <= _FEW * among


def _rulings(tally: Tally, settings: VerdictSettings) -> Iterator[tuple[tuple[str, Doubt], Ruling]]:
    counts = Counter[tuple[str, Doubt]]()
    for (name, doubts), count in tally.waiting.items():
        counts.update({(name, doubt): count for doubt in doubts})
    filled = Counter[str]()
    for (_, key, _), count in tally.properties.items():
        filled[key] += count
    for (name, doubt), count in counts.items():
        if doubt.kind.startswith(ACROSS_FILES):
            ruling = _across_files(doubt, count, tally)
        elif doubt.kind in ("email_column", "secret_column"):
            is_mostly = 2 * tally.doubted[doubt] >= filled[doubt.subject]
            ruling = (
                Ruling("ask", doubt) if is_mostly or doubt.subject in tally.sure_subjects else None
            )
        else:
            ruling = Ruling("hold" if OUTCOMES[doubt.kind] is Outcome.HELD else "ask", doubt)
        answers = settings.inputs[name]
        if ruling and ruling.action == "hold" and ruling.doubt.kind in answers.accepted:
            tally.warn(ruling.doubt.kind, tally.doubt_examples[doubt], count)
        elif ruling and ruling.doubt.kind in REPEATS and answers.closes_repeats:
            yield (name, doubt), Ruling("merge", Doubt("identical_rows"))
        elif ruling:
            yield (name, doubt), ruling


def _across_files(doubt: Doubt, count: int, tally: Tally) -> Ruling | None:
    """Files that overlap have versions of the same rows. Parts of one export have different rows.

    A file overlaps others if it has some of their rows, or if most of its rows clash with theirs.
    """
    kind, file = doubt.kind.removeprefix(ACROSS_FILES), doubt.subject
    if kind == "identical_revenue":  # One such row alone is no sign of anything.
        overlaps = tally.rows_in_other_files[file] > 1
        return Ruling("merge", Doubt("identical_rows")) if overlaps else Ruling("hold", Doubt(kind))
    overlaps = tally.rows_in_other_files[file] > 0 or 2 * count > max(
        2, tally.files_with_events[file]
    )
    if kind == "shared_key":
        return Ruling("merge", Doubt("later_versions")) if overlaps else Ruling("hold", Doubt(kind))
    return Ruling("hold", Doubt(kind)) if overlaps else None


def _about_the_run(
    tally: Tally, settings: VerdictSettings, verdict: Verdict, has_sent: bool
) -> Iterator[tuple[str, QuestionFacts]]:
    """Find the doubts that no single event shows, and hold the updates of a few busy users."""
    if not verdict.events:
        return
    for block, names in sorted(tally.waiting_names.items()):
        if len(names) > settings.rules.most_indexed(block):
            kind = "too_many_event_types" if block == "event_type" else "too_many_properties"
            example = (
                f"at least {len(names):,} names in {block}, such as {listed(sorted(names)[-3:])}"
            )
            yield kind, QuestionFacts(len(names), example)
    if absent := sorted(tally.paths_wanted - tally.paths_found):
        yield "column_never_seen", QuestionFacts(len(absent), listed(absent))
    most = settings.rules.hourly_property_updates
    busy = Counter({name: n for name, n in tally.property_updates.items() if n > most})
    if busy and settings.hourly_events > most:
        if (
            has_sent
            and _are_few(busy.total(), verdict.events)
            and not settings.accepts(MANY_UPDATES.kind)
        ):
            verdict.held_users = frozenset(busy)
        else:
            [(name, count)] = busy.most_common(1)
            yield MANY_UPDATES.kind, QuestionFacts(busy.total(), f"{name} has {count:,}")


def _not_utf8(
    tally: Tally, settings: VerdictSettings, events: int, has_sent: bool
) -> QuestionFacts | None:
    """Ask whether to wait for rows that are not UTF-8. They are dead letters in any case."""
    names = [n for n, answers in settings.inputs.items() if "not_utf8" not in answers.accepted]
    count = sum(tally.by_input[name, "not_utf8"] for name in names)
    has_nothing_new = not events and tally.already_sent
    if not count or has_nothing_new or (has_sent and _are_few(count, tally.rows_read)):
        return None
    return QuestionFacts(count, tally.warning_examples["not_utf8"])


def _grouping(tally: Tally, order: str) -> Grouping | None:
    if order == "any":
        return None
    if tally.profile_changes:
        return "user"
    return "device" if tally.shared_devices or order == "time" else None
