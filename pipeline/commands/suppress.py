"""`ampfill suppress`: people whose events must never be sent, or sent again."""

from collections.abc import Iterator

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.commands.send import prepare
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, Options
from ampfill.pipeline.display.terminal import counted, say
from ampfill.pipeline.erasure.erase import Erasure, erase
from ampfill.pipeline.erasure.id_lists import IdList
from ampfill.pipeline.migrations import migrate
from ampfill.pipeline.stored import is_output_folder, stop_unfinished_runs
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.names import listed
from ampfill.transforms.core.suppressed import IdDigests, Suppressed, id_digests
from ampfill.transforms.ledger.folder import Ownership, ledger_in, make_output, storage_errors
from ampfill.transforms.ledger.history import History
from ampfill.transforms.ledger.suppression import (
    add_suppressed,
    are_listed,
    remove_suppressed,
    suppressed_ids,
)
from ampfill.transforms.read.files.listing import list_files
from ampfill.transforms.runtime import storage

_LIST_CHANGED = "The list of suppressed ids changed while this run was going."


class Suppress(Command):
    def run(self, arguments: Arguments) -> int:
        options = Options(**prepare(self, arguments)[1].flags)
        if not options.input or not all(options.input):
            raise UsageError("Say which ids to suppress, with --input FILE: one id on each line.")
        output = storage.absolute(options.output or DEFAULT_OUTPUT)
        ledger, given = ledger_in(output), IdList(options.keep_scientific_ids)
        own = (ledger, storage.join(output, "runs"))
        for entry in list_files(map(storage.absolute, options.input), own):
            given.read(entry)
        say(*_about(given))
        with storage_errors(ledger, "write to"):
            migrate(output)
            change = _remove if options.remove else _add
            for line in change(output, ledger, id_digests(given.ids)):
                say(line)
        return 0


def _about(given: IdList) -> Iterator[str]:
    columns = f", from the columns {listed(sorted(given.columns))}" if given.columns else ""
    yield f"Read {counted(len(given.ids), 'id')}{columns}."
    if spaced := sorted(one for one in given.ids if " " in one):
        yield f"{len(spaced):,} of them hold a space, and were not split: {listed(spaced[:3])}"
    if given.placeholders:
        yield f"These stand for no id, and were passed over: {listed(sorted(given.placeholders))}"


def _add(output: str, ledger: str, entries: IdDigests) -> Iterator[str]:
    if not is_output_folder(output):
        yield f"No run has written to {output} yet. Give `send` the same --output."
    make_output(output, with_ledger=True)
    Ownership(ledger).mark_version()  # An earlier release could send these people.
    new = add_suppressed(ledger, entries)
    everyone = suppressed_ids(ledger)
    yield f"Added {new:,} to the list in {output}, which now has {len(everyone):,}."
    yield from _stop_runs(output) if new else ()
    try:
        erased = erase(output, Suppressed(everyone))
    except Exception as error:  # The GCS client's errors share no base class with OSError.
        raise RunStopped(
            f"Their events will not be sent, but what runs left in {output} could not all be "
            f"erased: {storage.explain(error).rstrip('.')}. Fix that, and run this command again."
        ) from None
    if erased != Erasure():
        yield (
            f"Removed {counted(erased.letters, 'dead letter')} and "
            f"{counted(erased.events, 'checked event')}. Took their ids out of "
            f"{counted(erased.mentions, 'other line')}, and out of the summary and report of "
            f"{counted(erased.summaries, 'run')}."
        )
    yield "This deletes nothing in Amplitude: use its User Privacy API for that."


def _remove(output: str, ledger: str, entries: IdDigests) -> Iterator[str]:
    if not is_output_folder(output):
        raise UsageError(f"Nothing is suppressed in {output}. Pass the sync's --output.")
    is_going = are_listed(suppressed_ids(ledger), entries)
    if is_going.any():
        yield from _stop_runs(output)
        # Their rows are in files that count as finished.
        History(ledger, "reopened").reopen()
        remove_suppressed(ledger, entries)
    yield f"Took {is_going.sum():,} off the list, which now has {(~is_going).sum():,}."
    if is_going.any():
        yield "The next `send` reads its whole input again, and sends their rows that never went."


def _stop_runs(output: str) -> Iterator[str]:
    if count := stop_unfinished_runs(output, _LIST_CHANGED):
        yield (
            f"{counted(count, 'run')} had not ended. One that is still going stops within seconds: "
            "once it has, run this command again, and then that one."
        )
