"""`ampfill verify`: whether what was acknowledged is in Amplitude's export."""

import re
import secrets
import time
from contextlib import closing
from dataclasses import replace

import msgspec

from pipeline.commands.command import Arguments, Command
from pipeline.commands.pipeline_command import prepare
from pipeline.config.options import DEFAULT_OUTPUT, Options
from pipeline.config.settings import endpoint_of, secret_source
from pipeline.display.advice import Invocation
from pipeline.display.closing import verification_lines
from pipeline.display.report import FILE_NAME as REPORT_NAME
from pipeline.display.report import render_report
from pipeline.display.terminal import complain, say
from pipeline.stored.runs import runs_in
from pipeline.verification.export import URLS, Export, hour_text, windows_of
from pipeline.verification.matching import FINDINGS, Findings, Shown, match
from pipeline.verification.sendings import Sendings
from transforms.core import jsontext
from transforms.core.errors import RunStopped, UsageError
from transforms.core.names import show
from transforms.core.run_ids import run_id_at
from transforms.core.scalars import date_text
from transforms.core.tally import Tally
from transforms.deliver.api_key import KeySource
from transforms.deliver.http import is_loopback
from transforms.destinations.amplitude import BATCH, HOSTS
from transforms.ledger.faults import storage_errors
from transforms.ledger.hours import noted_hours
from transforms.ledger.ledger import receipts_folder
from transforms.ledger.owner import Ownership
from transforms.ledger.receipts.files import SENT_EVENTS, list_receipt_files
from transforms.ledger.repair import forget
from transforms.outcomes import summary as summaries
from transforms.outcomes.summary import RunFacts, Verification, VerifiedDay
from transforms.runtime import storage
from transforms.runtime.stop import Cause

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3_600, "d": 86_400}


class Verify(Command):
    def run(self, arguments: Arguments) -> int:
        # A config file's endpoint is where events go, and this command's is the export.
        options, now = Options(**prepare(self, arguments)[1].flags), time.time()
        options = replace(options, endpoint=arguments.given.get("endpoint"))
        delay, output = (
            _seconds(options.export_delay),
            storage.absolute(options.output or DEFAULT_OUTPUT),
        )
        ledger, run_id = storage.join(output, "ledger"), run_id_at(now, secrets.token_hex(3))
        export, url = _export_of(options, ledger)
        findings, cause = Findings(), None
        try:
            with storage_errors(ledger, "read"):
                findings = _compare(output, export, delay)
            if options.repair and findings.total("missing"):
                with storage_errors(ledger, "write to"):
                    forget(ledger, run_id, findings.all_missing())
        except RunStopped as error:
            cause = Cause(str(error))
        facts = RunFacts(
            run_id=run_id,
            command="verify",
            started_ms=int(now * 1000),
            inputs=(ledger,),
            endpoint=url,
        )
        summary = summaries.summarise(
            Tally(statuses=export.statuses), facts, cause, int(time.time() * 1000)
        )
        summary.verify = _verification(findings, options.repair and cause is None)
        if summary.verify.missing and cause is None:
            summary.exit_code = summaries.EXIT_DEAD_LETTERS
        run = Invocation(
            "verify", arguments.given, arguments.others, storage.join(output, "runs", run_id)
        )
        with storage_errors(run.run_dir, "write beside"):
            storage.write(
                storage.join(run.run_dir, REPORT_NAME),
                render_report(summary, run),
                "text/html; charset=utf-8",
            )
            text = jsontext.indented(msgspec.to_builtins(summary))
            storage.write(storage.join(run.run_dir, summaries.FILE_NAME), text, "application/json")
        if cause:
            complain(cause.message)
        else:
            say(*verification_lines(summary, run))
        return summary.exit_code


def _seconds(duration: str) -> float:
    parts = re.findall(r"(\d{1,9}(?:\.\d+)?)\s*([smhd]?)\s*|(.)", duration.strip())
    if not parts or any(other for *_, other in parts):
        raise UsageError(
            f"--export_delay cannot be {show(duration)}. Write it like 600, 90m or 3h."
        )
    return sum(float(number) * _SECONDS[unit] for number, unit, _ in parts)


def _export_of(options: Options, ledger: str) -> tuple[Export, str]:
    """Another project's export would show every event as missing, so all must fit the ledger."""
    with storage_errors(ledger, "read"):
        owner = Ownership(ledger, "").read()
    if owner is None:
        raise UsageError(f"There is no ledger in {ledger}. Pass the --output that `send` used.")
    service, _, host = owner.destination.partition(" at ")
    if service != BATCH.service:
        raise UsageError("That ledger is for the gateway, which has no export to verify against.")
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
    return Export(url, key, secret), url


def _compare(output: str, export: Export, delay: float) -> Findings:
    ledger = storage.join(output, "ledger")
    files = [
        one for one in list_receipt_files(receipts_folder(ledger)) if one.family in SENT_EVENTS
    ]
    sendings, now = Sendings(runs_in(output), noted_hours(ledger), files), time.time()
    with closing(Shown()) as shown:
        for hours in windows_of(sendings.hours(now) if files else ()):
            say(f"Reading the export from {hour_text(hours[0])} to {hour_text(hours[-1])} (UTC)")
            for events in export.events(hours):
                shown.add(events, hours)
        findings = match(
            files,
            shown,
            lambda file: now - min(sendings.ended_at(file.run_id), now) < delay,
            lambda file: sendings.shown_types(file, shown),
        )
        if not shown.events and findings.total("not_shown") > findings.identifies:
            raise RunStopped(
                "The export has no event at all for the hours of sending, so it cannot tell a "
                "lost event from one that it does not show. Check --endpoint and --export_delay."
            )
    return findings


def _verification(findings: Findings, is_repaired: bool) -> Verification:
    return Verification(
        **{finding: findings.total(finding) for finding in FINDINGS},
        repaired=findings.total("missing") if is_repaired else 0,
        by_day={
            date_text(day): VerifiedDay(*(counts[finding] for finding in FINDINGS))
            for day, counts in sorted(findings.by_day.items())
        },
    )
