"""The verdict, as a plain function of the first phase's tally and of what the user has said.

A question stops the run, and someone must answer it. That suits a first run, and a doubt about many
events. But a sync runs with nobody watching. So once its ledger has sent anything, a doubt about
only a few events holds those, and the others go.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ampfill.transforms.core.clock import minute_text
from ampfill.transforms.core.dates import orders_that_fit
from ampfill.transforms.core.doubts import (
    ACROSS_FILES,
    LIKE_THE_OTHER,
    OUTCOMES,
    OVER_MAX_EVENTS,
    RENAMED_EVENTS,
    REPEATS,
    UPDATED_TABLE,
    USER_OR_DEVICE,
    VOLUME_SPIKE,
    Doubt,
    Outcome,
    Question,
)
from ampfill.transforms.core.names import TYPO_SIMILARITY, NamePatterns, listed, nearest
from ampfill.transforms.core.tally import MAX_NAMES, Tally, days_of
from ampfill.transforms.verdict.questions import (
    QuestionFacts,
    VerdictSettings,
    date_answers,
    question_about,
)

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
    verdict = Verdict(rulings=dict(_rulings(tally, settings, has_sent)))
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
        if has_sent and is_odd and kind not in (UPDATED_TABLE.kind, RENAMED_EVENTS):
            del doubted[kind]
            for key, (_, doubt) in verdict.rulings.items():
                if doubt.kind == kind:
                    verdict.rulings[key] = Ruling("hold", doubt)
            verdict.events = _going(tally, verdict).total()
    doubted |= _about_volume(tally, settings, _going(tally, verdict))
    for kind, some in _about_the_run(tally, settings, verdict, has_sent):
        is_note = OUTCOMES[kind] is Outcome.NOTE or (has_sent and kind == "column_never_seen")
        if is_note or settings.accepts(kind):
            tally.warn(kind, some.example, some.count)
        else:
            doubted[kind] = some
    if undecoded := _not_utf8(tally, settings, verdict.events, has_sent):
        doubted["not_utf8"] = undecoded
    if undated := _day_or_month(tally, settings, verdict.events, has_sent):
        doubted["day_or_month"] = undated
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


def _going(tally: Tally, verdict: Verdict) -> Counter[str]:
    """Count each input's events that are neither held nor merged."""
    going = Counter[str]()
    for (name, doubts), count in tally.waiting.items():
        rulings = filter(None, (verdict.rulings.get((name, doubt)) for doubt in doubts))
        going[name] += count * all(ruling.action == "ask" for ruling in rulings)
    return going


def _about_volume(
    tally: Tally, settings: VerdictSettings, going: Counter[str]
) -> dict[str, QuestionFacts]:
    found, spikes = {}, {}
    if settings.max_events is not None and going.total() > settings.max_events:
        found[OVER_MAX_EVENTS] = QuestionFacts(
            going.total(), f"the limit is {settings.max_events:,}"
        )
    for name, answers in settings.inputs.items():
        if answers.volume.is_spike(going[name], days_of(name, tally.waiting_days)):
            example = (
                f"{name or 'the input'} brings {going[name]:,} events, and its largest recent day "
                f"had {answers.volume.largest_day:,}"
            )
            if VOLUME_SPIKE in answers.accepted:
                tally.warn(VOLUME_SPIKE, example, going[name])
            else:
                spikes[example] = going[name]
    if spikes:
        found[VOLUME_SPIKE] = QuestionFacts(sum(spikes.values()), "; ".join(spikes))
    return found


def _rulings(
    tally: Tally, settings: VerdictSettings, has_sent: bool
) -> Iterator[tuple[tuple[str, Doubt], Ruling]]:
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
        elif doubt.kind == USER_OR_DEVICE:
            is_shown = tally.ids_in_both_roles or doubt.subject in tally.sure_subjects
            may_be_sent = has_sent and doubt.subject == LIKE_THE_OTHER
            ruling = Ruling("ask", doubt) if is_shown or may_be_sent else None
        elif doubt.kind == RENAMED_EVENTS:
            has_lost = settings.inputs[name].earlier_types - tally.reshaped_by(name)
            ruling = Ruling("ask", doubt) if has_lost else None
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
    if absent := [*sorted(tally.paths_wanted - tally.paths_found), *_misspelt_properties(tally)]:
        yield "column_never_seen", QuestionFacts(len(absent), listed(absent))
    for kind, count in (+tally.resent).items() if settings.rules.keeps_profiles else ():
        until = minute_text(tally.highest["", "dropped_until"] + 60)
        yield kind, QuestionFacts(count, f"--resend will work for all of them from {until}")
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


def _misspelt_properties(tally: Tally) -> Iterator[str]:
    """Find likely typos in `only` and `rename`. A plan may well list what history never had."""
    wanted, seen = NamePatterns(tuple(sorted(tally.properties_wanted))), tally.properties_seen
    others = sorted(name for name in seen if name not in wanted)
    for name in wanted.unmatched(seen) if len(seen) < MAX_NAMES else ():
        # A pattern is compared with as much of each name as it spells out.
        size = len(name) - 1 if name.endswith("*") else None
        if match := nearest(name[:size], (one[:size] for one in others), TYPO_SIMILARITY):
            yield f"{name} (did you mean {match}{'*' * bool(size)}?)"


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


def _day_or_month(
    tally: Tally, settings: VerdictSettings, events: int, has_sent: bool
) -> QuestionFacts | None:
    """Ask about the dates that could not be read. They are dead letters in any case."""
    found = QuestionFacts()
    for name, answers in settings.inputs.items():
        dates = Counter({date: n for date, n in tally.dates.items() if date.input == name})
        unread = sum(count for date, count in dates.items() if not date.is_read)
        if not unread or answers.has_date_order or "day_or_month" in answers.accepted:
            continue
        if orders_that_fit(dates):  # In a replay, they are the few that an earlier run left.
            are_few = settings.is_replay or unread <= _FEW * tally.rows_read
        else:  # A date that fits either order does not vouch for one that others contradict.
            telling = sum(n for date, n in dates.items() if date.is_read and not date.orders[1:])
            are_few = has_sent and unread <= _FEW * telling
        if not (are_few or (tally.already_sent and not events)):
            # A pattern would refuse the times that are written otherwise, and changes a mapping.
            are_all = tally.event_types.total() <= dates.total() - unread
            takes_format = answers.takes_time_format and are_all and not has_sent
            doubt = Doubt("day_or_month", "", date_answers(dates, settings, takes_format))
            found.count += unread
            found.add(name, doubt, tally.reason_examples.get("ambiguous_time", [("", "")])[0][0])
    return found if found.count else None


def _grouping(tally: Tally, order: str) -> Grouping | None:
    if order == "any":
        return None
    if tally.profile_changes:
        return "user"
    return "device" if tally.shared_devices or order == "time" else None
