"""Each page's examples run in order, in a folder that has the files they name."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ampfill.pipeline.commands.demo import DEMO_EXPORT
from ampfill.pipeline.commands.registry import COMMANDS
from ampfill.transforms.core.fields import FIELDS
from ampfill.transforms.ledger.corrections import CORRECTIONS
from tests.library.support import python
from tests.support import KEY, ROOT, Mapped, MappedInput, ampfill, row, write, write_jsonl

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
STAND_INS = Path(__file__).with_name("stand_ins.py")
FOREIGN_FLAGS = {"--name", "--temp_location", "--parameters", "--dry_run", "--template_location"}
FOREIGN_FLAGS |= {
    "--runner",
    "--job_endpoint",
    "--flink_job_server_jar",
    "--service_port",
    "--project",
}
FOREIGN_FLAGS |= {"--number_of_execution_retries", "--environment_cache_millis", "--extra_package"}
AIRFLOW = """
import contextlib, functools, ampfill

ampfill.send = functools.partial(ampfill.send, endpoint="{endpoint}")
DAG = lambda *name, **settings: contextlib.nullcontext()
task = lambda retries: lambda function: function
"""
"""Stands in for Airflow, runs a task at once, and aims it at the sandbox."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8"))


def write_named_files(page):
    for block in blocks(page, "(?:yaml|python|sql)"):
        if name := re.match(r"(?:#|--) (\S+)\n", block):
            write(name[1], block)


def prepare_folder(page):
    write("exports/events.jsonl", DEMO_EXPORT.read_bytes())
    for path in (ROOT / "examples").iterdir():
        write(
            f"{path.stem}/{path.name}" if path.suffix == ".jsonl" else path.name, path.read_bytes()
        )
    Path("templates").symlink_to(ROOT / "templates")
    for name in ("test", "production", "amplitude", "secret"):
        write(f"{name}.key", f"{KEY}-{name}\n")
    write("slack.url", "http://127.0.0.1:9/hook\n")
    write_named_files(ROOT / "docs/tutorial.md")
    write_named_files(page)


def run_shell(script, sandbox):
    for name in ("ampfill", "gcloud"):
        stand_in = f'#!/bin/sh\nexec "{sys.executable}" "{STAND_INS}" {name} "$@"\n'
        Path(write(f".venv/bin/{name}", stand_in)).chmod(0o755)
    path = f"{Path('.venv/bin').resolve()}{os.pathsep}{os.environ['PATH']}"
    targets_exist = f'make() {{ command make --dry-run -C "{ROOT}" "$@" >/dev/null; }}\n'
    done = subprocess.run(
        ["bash", "-eu", "-c", targets_exist + script],
        env=os.environ | {"PATH": path, "SANDBOX_URL": sandbox.url},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
def test_shell_examples(page, start_sandbox):
    prepare_folder(page)
    earlier = "ampfill send --input exports/\n" * (page.name == "verify.md")
    run_shell(earlier + "".join(blocks(page, "sh")), start_sandbox(key=None))


@pytest.mark.long
def test_the_cron_line(start_sandbox):
    sandbox = start_sandbox(key=None)
    [line] = blocks(ROOT / "docs/sync.md", "text")
    prepare_folder(ROOT / "docs/sync.md")
    run_shell("flock() { shift 2; $@; }; " + line.partition("&&")[2], sandbox)
    assert len(sandbox.events) == 248 + 3 + 2


def test_the_tutorials_export_is_the_one_that_other_pages_use():
    assert (ROOT / "examples/orders.csv").read_text() in (ROOT / "docs/tutorial.md").read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "events", "printed"),
    [
        (0, 3, ["3 would be sent"]),
        (2, 0, []),
        (3, 0, ["2 would be sent"]),
        (4, 1, ["1 delivered", "missing_id"]),
    ],
    ids=["functions", "mapping", "table", "sink"],
)
def test_python_examples(start_sandbox, number, events, printed):
    sandbox, page = start_sandbox(key=None), ROOT / "docs/python.md"
    prepare_folder(page)
    examples = blocks(page, "python")
    assert len(examples) == 5
    done = python(examples[number].replace("http://127.0.0.1:8787", sandbox.url))
    assert (done.returncode, done.stderr, len(sandbox.events)) == (0, "", events)
    assert [line.partition(" {")[0] for line in sorted(done.stdout.splitlines())] == printed


@pytest.mark.long
@pytest.mark.parametrize(("device", "events"), [("device-1", 1), ("abc", 0)])
def test_the_airflow_task_fails_if_its_rows_are_dead_letters(sandbox, device, events):
    write("amplitude.key", KEY)
    write_jsonl("exports/events.jsonl", [row(device_id=device)])
    write("airflow/sdk.py", AIRFLOW.format(endpoint=f"{sandbox.url}/batch"))
    done = python(blocks(ROOT / "docs/python.md", "python")[1])
    assert (len(sandbox.events), done.returncode == 0) == (events, bool(events))
    assert ("RuntimeError: 1 dead letters" in done.stderr) == (not events)


def test_the_insert_id_examples_are_what_ampfill_derives():
    (derived, keyed, further), names = blocks(ROOT / "docs/internals/ids.md", "python"), {}
    exec(derived + keyed + further, names)
    event = ast.literal_eval(names["event"].decode())
    assert Mapped([event]).event["insert_id"] in derived
    mapping = "{event_type: event_type, device_id: device_id, time: time, key: [order]}"
    assert Mapped([event | {"order": "A-1"}], yaml=mapping).event["insert_id"] in keyed
    write("base.yaml", "{event_type: event_type, device_id: device_id, time: time}")
    code = "extends = 'base.yaml'\ndef reshape(e): return e, e | {'event_type': 'Item'}"
    _, item = MappedInput(write_jsonl("a", [event]), "--mapping", write("m.py", code)).events
    assert item["insert_id"] in further


def test_the_recipe_for_order_lines():
    prepare_folder(ROOT / "docs/tables.md")
    source = ("--database", "duckdb:///:memory:", "--query", "by_order.sql")
    run = ampfill("check", *source, "--mapping", "by_order.yaml")
    first, second = sorted(run.events, key=lambda event: event["time"])
    assert (run.code, first["user_id"], first["revenue"]) == (0, "00042", 44.3)
    assert first["event_properties"] == {
        "order_id": "000451",
        "segment": "trade",
        "products": [
            {"sku": "0071", "quantity": 2, "price": 19.9},
            {"sku": "0305", "quantity": 1, "price": 4.5},
        ],
    }
    assert (second["user_id"], second["revenue"]) == ("00007", 19.9)


def test_every_correction_is_listed_and_says_if_it_moves_times():
    listed = re.findall(r"(?m)^\| `(\w+)` \|.*\|(.*)\|$", prose(ROOT / "docs/ledger.md"))
    assert {name: "moves times" in text for name, text in listed} == {
        name: correction.moves_times for name, correction in CORRECTIONS.items()
    }


def test_the_extended_preset():
    [mapping] = blocks(ROOT / "docs/presets.md", "yaml")
    common = {"userId": "user-1", "timestamp": "2024-01-01", "context": {"ip": "192.0.2.1"}}
    messages = [
        common | {"type": "page", "name": "Home"},
        common | {"type": "identify", "traits": {"email": "a@example.com", "tier": "free"}},
    ]
    page, identify = Mapped(messages, yaml=mapping).events
    assert page["event_type"] == "Home Page"
    assert "ip" not in page
    assert identify["user_properties"] == {"tier": "free"}


def test_every_event_field_is_listed():
    text = prose(ROOT / "docs/mapping.md")
    assert [field for field in FIELDS if f"`{field}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_flags_and_links_exist(page):
    flags = {f"--{option.name}" for usage in COMMANDS.values() for option in usage.flags}
    assert set(re.findall(r"--[a-z_]{2,}+(?!-)", prose(page))) <= flags | FOREIGN_FLAGS
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", prose(target).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]
