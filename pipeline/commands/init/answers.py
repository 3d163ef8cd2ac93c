"""Answering in a draft the questions that its sample would raise."""

import time

from pipeline.config.options import Options
from pipeline.config.settings import event_settings
from transforms.core.doubts import UPDATED_TABLE, Doubt
from transforms.core.errors import UsageError
from transforms.core.fields import SKIP_SYNC
from transforms.core.rows import RowSet
from transforms.events.encoder import Encoder
from transforms.events.settings import MappingSource

_LEAVES_PROFILES = (
    f"{SKIP_SYNC}: true  # old identifies would overwrite live profiles; false builds profiles"
)
_ASKS_FOR_A_KEY = (
    "# key: []  # this table's rows get updated, so name the columns that identify one"
)


def with_answers(draft: list[str], sample: RowSet) -> list[str]:
    """Where there are several answers, it takes the one that sends least."""
    answers: dict[str, str] = {}
    for doubt in _doubts_about(draft, sample):
        if doubt.kind == "overwrites_profiles":
            answers[SKIP_SYNC] = _LEAVES_PROFILES
        elif doubt.answers:
            line = doubt.answers[0].line
            answers.setdefault(line.partition(":")[0], f"{line}  # answers {doubt.kind}")
        elif doubt == UPDATED_TABLE:
            answers["key"] = _ASKS_FOR_A_KEY
    # An answer takes the place of the draft's own line for the same key.
    kept = [answers.pop(line.partition(":")[0], line) for line in draft]
    return [*kept, *answers.values()]


def _doubts_about(draft: list[str], sample: RowSet) -> list[Doubt]:
    source = MappingSource("yaml", "the draft", "\n".join(draft))
    settings = event_settings(Options(min_id_length=1), source, int(time.time() * 1000))
    try:
        return list(Encoder(settings).encode(sample).tally.doubted)
    except UsageError:  # The draft has a gap that only the user can fill.
        return []
