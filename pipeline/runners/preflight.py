"""Finding the common mistakes in seconds, before a job starts."""

from collections.abc import Iterator

from pipeline.config.runner import Runner
from pipeline.job import Job, about_input
from transforms.core.errors import UsageError
from transforms.core.tally import Tally
from transforms.events.mapping.loading import review_mapping
from transforms.runtime import storage


def preflight(job: Job, runner: Runner) -> Iterator[str]:
    """Gives lines for the user. It lists only as far as the first file with rows."""
    for part in job.inputs:
        with about_input(part.name):
            sample = part.source.sample() if part.reviews_mapping else None
            lines = [] if sample is None else review_mapping(part.events, sample)
            # The job would start a table's export beside its guards, and that export is billed.
            if part.source.is_guarded_at_launch:
                part.history.guard(part.source.entries(Tally()))
        if lines:
            yield from (f"{part.name}: {lines[0]}" if part.name else lines[0], *lines[1:])
    yield from job.notes
    if job.ledger.key_source and runner.is_local:
        job.ledger.key_source.load()
    try:
        storage.probe(storage.join(job.output, "runs"))
    except Exception as error:
        raise UsageError(
            f"Cannot write to --output {job.output}: {storage.explain(error)}."
        ) from None
    if job.ledger.sends and job.ledger.is_new():
        yield f"Starting a new ledger in {job.ledger.folder}: nothing has been sent from it yet."
