"""`ampfill verify`: whether what was acknowledged is in Amplitude's export."""

import secrets
import time
from dataclasses import replace

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.commands.send import prepare
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, Options
from ampfill.pipeline.config.settings import (
    endpoint_of,
    notify_url_source,
    seconds_in,
    secret_source,
)
from ampfill.pipeline.display.advice import Invocation
from ampfill.pipeline.display.closing import verification_lines
from ampfill.pipeline.display.progress import ExportProgress, showing
from ampfill.pipeline.display.report import REPORT_NAME as REPORT_NAME
from ampfill.pipeline.display.report import REPORT_TYPE as REPORT_TYPE
from ampfill.pipeline.display.report import render_report
from ampfill.pipeline.display.terminal import complain, say
from ampfill.pipeline.migrations import migrate
from ampfill.pipeline.runners.alerts import about_run, alert
from ampfill.pipeline.runners.failures import reporting_failure
from ampfill.pipeline.verification.exports import URLS, ExportApi, ExportFiles
from ampfill.pipeline.verification.verifier import VerifyRequest, verify
from ampfill.transforms.core.clock import run_id_at
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.deliver.http import is_loopback
from ampfill.transforms.deliver.settings import KeySource
from ampfill.transforms.destinations.amplitude import BATCH, HOSTS
from ampfill.transforms.ledger.folder import Ownership, ledger_in, storage_errors
from ampfill.transforms.results import summary as summaries
from ampfill.transforms.results.summarising import RunFacts, summarise
from ampfill.transforms.results.summary import Summary, Verification
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import Cause
from ampfill.transforms.runtime.worker_pool import spare_cores

_NOTHING_JUDGED = Verification(
    found=0, duplicated=0, missing=0, too_early=0, not_shown=0, repaired=0, by_day={}
)


class Verify(Command):
    def run(self, arguments: Arguments) -> int:
        with reporting_failure(self.usage.name, arguments.flags):
            summary, run, notify_url = self._verified(arguments)
        alert(notify_url, about_run(summary, run.run_dir))
        if summary.stop_reason:
            complain(summary.stop_reason)
        if summary.verify is not _NOTHING_JUDGED:
            say(*verification_lines(summary, run))
        return summary.exit_code

    def _verified(self, arguments: Arguments) -> tuple[Summary, Invocation, KeySource]:
        # A config file's endpoint is where events go, and this command's is the export.
        options, now = Options(**prepare(self, arguments)[1].flags), time.time()
        options = replace(options, endpoint=arguments.flags.get("endpoint"))
        notify_url = notify_url_source(options)
        if options.repair_types and not options.repair:
            raise UsageError("--repair_types says what --repair takes in. Pass that too.")
        if options.export_complete and not options.export:
            raise UsageError("--export_complete is about the files of --export. Pass that too.")
        output = storage.absolute(options.output or DEFAULT_OUTPUT)
        ledger, run_id = ledger_in(output), run_id_at(now, secrets.token_hex(3))
        delay = seconds_in(options.export_delay, "--export_delay")
        export, place = _export_of(options, ledger)
        migrate(output)
        request = VerifyRequest(
            output=output,
            run_id=run_id,
            export=export,
            delay=delay,
            repair=options.repair,
            repair_types=options.repair_types,
            processes=spare_cores() if options.processes is None else options.processes,
        )
        say(f"Looking for the ledger's events in {place}")
        progress = ExportProgress()
        try:
            with showing(progress.status):
                found = verify(request, progress)
            cause = _cause_of(found)
        except RunStopped as error:
            found, cause = _NOTHING_JUDGED, Cause(str(error))
        facts = RunFacts(
            run_id=run_id,
            command="verify",
            started_ms=int(now * 1000),
            inputs=(ledger,),
            endpoint=place,
        )
        tally = Tally(statuses=export.statuses) if isinstance(export, ExportApi) else Tally()
        summary = summarise(tally, facts, cause, int(time.time() * 1000))
        summary.verify = found
        if found.missing or found.types_not_shown:
            summary.exit_code = summaries.EXIT_DEAD_LETTERS
        run_dir = storage.join(output, "runs", run_id)
        run = Invocation("verify", arguments.flags, arguments.others, run_dir)
        _store(summary, run)
        return summary, run, notify_url


def _cause_of(found: Verification) -> Cause | None:
    """Say why the run counts as stopped, if it does.

    Where something is known to be absent, that is the result, whatever else is left open.
    """
    if found.missing or found.types_not_shown or not found.unverified:
        return None
    return Cause(f"{found.unverified:,} events could not be verified, and none was repaired.")


def _store(summary: Summary, run: Invocation) -> None:
    with storage_errors(run.run_dir, "write beside"):
        report = render_report(summary, run)
        storage.write(storage.join(run.run_dir, REPORT_NAME), report, REPORT_TYPE)
        summaries.write_summary(run.run_dir, summary)


def _export_of(options: Options, ledger: str) -> tuple[ExportApi | ExportFiles, str]:
    """Choose the export to read, and check that it fits the ledger.

    Another project's export would show every event as missing, so all must fit the ledger.
    """
    with storage_errors(ledger, "read"):
        owner = Ownership(ledger).read()
    if owner is None:
        raise UsageError(f"There is no ledger in {ledger}. Pass the --output that `send` used.")
    service, _, host = owner.destination.partition(" at ")
    if service != BATCH.service:
        raise UsageError("That ledger is for the gateway, which has no export to verify against.")
    if options.export:
        path = storage.absolute(options.export)
        return ExportFiles(path, options.export_complete), storage.as_text(path)
    zone = next(
        (zone for zone, url in HOSTS.items() if url.endswith(f"/{host}")), options.server_zone
    )
    url = endpoint_of(options) if options.endpoint else URLS[zone]
    if is_loopback(url) != (host == "loopback"):
        raise UsageError(
            f"That ledger lists what was sent to {host}. Pass its export's URL as --endpoint: the "
            "sandbox serves /api/2/export."
        )
    key = secret_source(KeySource, "--api_key", BATCH.key_variables, options).load()
    secret = secret_source(KeySource, "--secret_key", ("AMPLITUDE_SECRET_KEY",), options).load()
    Ownership(ledger, owner.destination).check(key.value)
    return ExportApi(url, key, secret), url
