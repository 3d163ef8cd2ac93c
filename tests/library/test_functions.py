import gc
import inspect
import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import psutil
import pytest

import ampfill
from ampfill.pipeline.commands.registry import COMMANDS
from ampfill.pipeline.config.keywords import flags_from
from tests.library.support import python
from tests.support import KEY, ROOT, numbers, row, rows, wait_until, write, write_jsonl
from tests.support import ampfill as command

FLAGS = COMMANDS["send"].flags


def send(sandbox, path, **keywords):
    return ampfill.send(input=path, endpoint=f"{sandbox.url}/batch", **keywords)


def test_it_shares_the_commands_ledger_and_returns_the_stored_summary(sandbox):
    path = write_jsonl("a", [*rows(30), row(1, time="soon")])
    checked = ampfill.check(input=Path(path))
    assert (checked.command, checked.delivered, checked.exit_code, sandbox.events) == (
        "check",
        30,
        3,
        [],
    )
    summary = send(sandbox, path)
    assert isinstance(summary, ampfill.Summary)
    stored = json.loads(Path(f"ampfill-output/runs/{summary.run_id}/summary.json").read_text())
    assert (
        (stored["delivered"], stored["exit_code"])
        == (summary.delivered, summary.exit_code)
        == (30, 3)
    )
    again = command(
        "send", "--input", write_jsonl("b", rows(40)), "--endpoint", f"{sandbox.url}/batch"
    )
    again.expect(delivered=10, already_sent=30)
    assert numbers(sandbox.events) == list(range(40))


def test_a_refused_key_is_in_the_summary_and_a_broken_ledger_raises(start_sandbox, sandbox):
    summary = send(start_sandbox(key="another"), write_jsonl("a", rows(3)))
    assert (summary.exit_code, summary.rows_read) == (1, 0)
    assert "refused the API key" in summary.stop_reason
    write("broken/ledger/inputs/x.json.gz", "not gzip")
    users = {"kind": "users", "user_id": "device_id", "user_properties": {"rest": True}}
    with pytest.raises(ampfill.RunStopped, match=r"x\.json\.gz"):
        send(sandbox, "a", output="broken", mapping=users)


def test_a_guard_in_the_graph_raises_too(sandbox):
    send(sandbox, write_jsonl("a", rows(3)))
    with pytest.raises(ampfill.UsageError, match="--timezone"):
        send(sandbox, "a", timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"input": None}, "Say what to read"),
        ({"input": "absent"}, "absent"),
        ({"input": b"a"}, "and not bytes"),
        ({"inptu": "a"}, "Did you mean 'input'"),
        ({"repair": True}, "does not apply"),
        ({"api_key": KEY}, "No keyword takes a key: set AMPLITUDE_API_KEY, or use api_key_file"),
        ({"api_key_file": KEY}, "Cannot read --api_key_file"),
        ({"project": "acme"}, "give --project in the list `beam_options`"),
        ({"beam_options": "--project=acme"}, "takes a list of flags"),
        ({"beam_options": ["--projcet=acme"]}, "Did you mean --project"),
        ({"beam_options": ["--dry_run"]}, "would not keep this run from sending"),
        ({"limit": "10"}, "`limit` takes int, and not str"),
        ({"limit": True}, "and not bool"),
        ({"limit": 0}, "a whole number above 0"),
        ({"resend": "false"}, "`resend` takes bool"),
        ({"resend": 1}, "`resend` takes bool"),
        ({"sample": 0.01}, "`sample` takes str"),
        ({"order": "random"}, "invalid choice"),
        ({"columns": ["a,b"]}, "have no comma"),
        ({"mapping": 5}, "a function, and not int"),
        ({"mapping": {}}, "the mapping dict"),
        ({"mapping": {"usr_id": "n"}}, "Did you mean 'user_id'"),
        ({"mapping": {"where": {"n": {1, 2}}}}, "a set has no JSON form"),
    ],
)
def test_bad_usage(sandbox, keywords, message):
    given = {"input": write_jsonl("a", rows(1)), "endpoint": f"{sandbox.url}/batch"} | keywords
    with pytest.raises(ampfill.UsageError, match=message) as caught:
        ampfill.send(**given)
    assert KEY not in str(caught.value)
    assert not sandbox.requests


@pytest.mark.parametrize(
    ("name", "value", "flag"),
    [
        ("input", (Path("a"), "-b"), ("a", "-b")),
        ("null", "NULL", ("NULL",)),
        ("page_events", [], ()),
        ("columns", ["a", "b c"], "a,b c"),
        ("since", date(2024, 3, 1), "2024-03-01"),
        ("until", datetime(2024, 3, 1, 9, tzinfo=UTC), "2024-03-01T09:00:00+00:00"),
        ("timezone", ZoneInfo("Asia/Tokyo"), "Asia/Tokyo"),
        ("timezone", UTC, "UTC"),
        ("timezone", timezone(-timedelta(hours=3, minutes=30)), "-03:30"),
        ("lookback", timedelta(hours=6), "21600s"),
        ("lookback", 500, "500"),
        ("retry_for", timedelta(minutes=1), 60),
        ("max_rate", 5, 5),
        ("gzip", False, False),
    ],
)
def test_pythons_types(name, value, flag):
    assert flags_from({name: value, "output": None}, FLAGS) == {name: flag}


def test_every_flag_is_in_the_signature():
    assert set(inspect.signature(ampfill.send).parameters) == {
        "beam_options",
        *(f.name for f in FLAGS),
    }


def test_a_dict_gives_the_events_of_the_same_yaml(start_sandbox):
    path = write_jsonl("a", rows(5))
    write(
        "m.yaml",
        "event_type: {value: 'NO'}\nuser_id: device_id\ntime: time\nkey: [n]\nevent_properties:\n"
        "  fields: {n: n, tiny: {value: 0.0000001}, code: {value: '007'}, 🙂: {value: true}}",
    )
    fields = {"n": "n", "tiny": {"value": 1e-7}, "code": {"value": "007"}, "🙂": {"value": True}}
    rules = {"event_type": {"value": "NO"}, "user_id": "device_id", "time": "time", "key": ("n",)}
    of_file, of_dict = start_sandbox(), start_sandbox()
    send(of_file, path, mapping="m.yaml", output="file")
    send(of_dict, path, mapping=rules | {"event_properties": {"fields": fields}}, output="dict")
    assert of_dict.events == of_file.events != []


def test_a_dict_is_stored_for_a_replay(sandbox):
    rules = {"event_type": {"value": "Paid"}, "device_id": "id", "time": "time"}
    summary = send(sandbox, write_jsonl("a", [row(id="abc")]), mapping=rules)
    assert summary.dead_letters_by_reason == {"id_too_short": 1}
    command("replay", "--input", "ampfill-output", "--min_id_length", 3).expect(delivered=1)
    assert sandbox.events[0]["event_type"] == "Paid"


def test_two_tables_of_users_do_not_clear_each_others_columns(sandbox):
    rules = {"kind": "users", "user_id": "id", "user_properties": {"rest": True}}
    send(sandbox, write_jsonl("crm", [{"id": "user-1", "owner": "Ada", "tier": 1}]), mapping=rules)
    send(sandbox, write_jsonl("billing", [{"id": "user-1", "plan": "pro"}]), mapping=rules)
    send(sandbox, write_jsonl("crm", [{"id": "user-1", "owner": "Lin"}]), mapping=rules)
    assert [event["user_properties"] for event in sandbox.events[1:]] == [
        {"$set": {"plan": "pro"}},
        {"$set": {"owner": "Lin"}, "$unset": {"tier": "-"}},
    ]


def test_the_report_gives_a_call_as_its_next_step():
    rules = {name: name for name in ("event_type", "device_id", "time")}
    summary = ampfill.check(input=write_jsonl("a", rows(1)), mapping=rules, limit=5)
    report = Path(f"ampfill-output/runs/{summary.run_id}/report.html").read_text()
    assert "ampfill.send(input=&#39;a&#39;, mapping=...)" in report


def test_verbose_prints_what_the_command_would(capsys):
    ampfill.check(input=write_jsonl("a", rows(2)), verbose=True)
    assert "2  would be sent" in capsys.readouterr().out


@pytest.mark.long
def test_many_calls_from_threads_at_once_leave_nothing_running(sandbox):
    def one(number):
        path = write_jsonl(f"in/{number}", rows(200, start=200 * number))
        return send(sandbox, path, output=f"out/{number}").delivered

    def running():
        gc.collect()
        ours = [t for t in threading.enumerate() if t.name.startswith("ampfill") and t.is_alive()]
        return {*ours, *psutil.Process().children()}

    before = running()
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(one, range(8))) == [200] * 8
    assert numbers(sandbox.events) == list(range(1_600))
    wait_until(lambda: running() <= before, seconds=10)


def test_what_a_signal_handler_raises_stops_the_run_cleanly_first(sandbox):
    class Terminated(BaseException):
        pass

    def handler(number, frame):
        raise Terminated

    path, signals = write_jsonl("a", rows(400)), iter([signal.SIGUSR1])
    sandbox.after = lambda: [os.kill(os.getpid(), number) for number in signals]
    previous = signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(Terminated):
            send(sandbox, path, batch_size=10, max_rate=50)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    [stopped] = Path().glob("ampfill-output/runs/*/summary.json")
    assert json.loads(stopped.read_text())["stop_reason"] == "Interrupted."
    assert 0 < send(sandbox, path).delivered < 400
    assert numbers(sandbox.events) == list(range(400))


def test_a_fresh_process_is_left_as_it_was(sandbox):
    write_jsonl("a", [*rows(3), "{"])
    done = python(f"""
        import gc, logging, os, signal, sys, warnings
        import ampfill
        assert "apache_beam" not in sys.modules

        def state():
            root = logging.getLogger()
            return (
                [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
                (root.level, root.handlers[:], logging.root.manager.disable, warnings.showwarning),
                (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), dict(os.environ)),
            )

        def to_events(row):
            if row["n"] == 2:
                logging.getLogger("mine").warning("my own warning")
            del row["n"]
            return row

        before = state()
        assert ampfill.check(input="a").delivered == 3
        summary = ampfill.send(input="a", mapping=to_events, endpoint="{sandbox.url}/batch")
        assert summary.delivered == 3
        assert state() == before
    """)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "my own warning\n")


@pytest.mark.long
def test_a_programs_own_required_option_does_not_end_it():
    write_jsonl("a", rows(3))
    done = python("""
        from apache_beam.options.pipeline_options import PipelineOptions
        import ampfill

        class Mine(PipelineOptions):
            @classmethod
            def _add_argparse_args(cls, parser):
                parser.add_argument("--table", required=True)

        try:
            ampfill.check(input="a")
        except ampfill.UsageError as error:
            print(error, ampfill.check(input="a", beam_options=["--table=t"]).delivered)
    """)
    assert done.stdout.endswith("required: --table. 3\n"), done.stderr


def test_a_script_beside_its_own_pipeline_and_transforms_imports_all_three_and_sends(sandbox):
    write("pipeline.py", "NAME = 'my pipeline'")
    write("transforms/__init__.py", "NAME = 'my transforms'")
    write_jsonl("a", rows(30_000, devices=9_000))  # So many that helper processes start.
    done = python(f"""
        import pipeline, transforms, ampfill

        summary = ampfill.send(input="a", endpoint="{sandbox.url}/batch", processes=1)
        print(pipeline.NAME, transforms.NAME, summary.delivered, sep=", ")
    """)
    assert (done.stdout, done.stderr) == ("my pipeline, my transforms, 30000\n", "")
    assert len(sandbox.events) == 30_000


def test_the_public_names_are_those_that_the_manual_lists():
    page = (ROOT / "docs/python.md").read_text()
    for name in ampfill.__all__:
        assert f"`ampfill.{name}`" in page.partition("## What is stable")[2]
        assert getattr(ampfill, name).__doc__
    assert {name for name in dir(ampfill) if name[0] != "_"} == set(ampfill.__all__)
