import json

import pytest

from tests.support import ampfill, row, rows, write, write_jsonl

ORDERS = "event_type: {value: Bought}\nuser_id: device_id\ntime: time\nkey: [n]\n"


def config(sandbox, more=""):
    write_jsonl("sync/orders/1", [*rows(5), row(9, device_id="abc")])
    write_jsonl("sync/views/1", [*rows(7), row(9, device_id="xy")])
    write("sync/orders.yaml", ORDERS)
    inputs = "  orders: {input: orders/, mapping: orders.yaml}\n  views: {input: [views]}\n"
    text = f"output: state\nendpoint: {sandbox.url}/batch\ninputs:\n{inputs}{more}"
    return "--config", write("sync/ampfill.yaml", text)


def test_named_inputs_are_one_run_and_their_letters_replay_each_by_its_own_mapping(sandbox):
    flags = config(sandbox, "batch-size: 4\ndirect_num_workers: 1\n")
    ampfill("check", *flags, "--only", "views").expect(rows_read=8, delivered=7)
    run = ampfill("send", *flags)
    run.expect(exit_code=3, delivered=12)
    counts = {k: (v["delivered"], v["dead_letters"]) for k, v in run.summary["by_input"].items()}
    assert counts == {"orders": (5, 1), "views": (7, 1)}
    assert max(len(request["events"]) for request in sandbox.requests) == 4
    status = json.loads(ampfill("status", *flags, "--json").text)
    assert (status["events_sent"], status["open_dead_letters"]) == (12, {"id_too_short": 2})
    assert status["inputs"]["views"]["newest_event"] == "2023-11-14T22:13:26.000Z"
    assert [one["exit_code"] for one in status["runs"]] == [3, 3]
    ampfill("replay", *flags, "--min_id_length", 3).expect(delivered=1, dead_letters=1)
    assert sandbox.events[-1]["event_type"] == "Bought"
    ampfill("replay", "--input", "sync/state", "--min_id_length", 2).expect(
        rows_read=1, delivered=1
    )
    ampfill("replay", "--input", "sync/state").expect(rows_read=0, exit_code=0)
    assert "Open dead letters: 0" in ampfill("status", "--output", "sync/state").text


def test_a_guard_on_one_input_keeps_all_from_sending(sandbox):
    flags = config(sandbox)
    ampfill("send", *flags, "--only", "orders")
    write("sync/orders.yaml", ORDERS.replace("Bought", "Paid"))
    assert (ampfill("send", *flags).code, len(sandbox.events)) == (2, 5)


@pytest.mark.parametrize(
    ("more", "flags", "words"),
    [
        ("  late: {input: missing/}", (), "Input late: --input"),
        ("  late: {input: views, maping: x}", (), "Did you mean 'mapping'"),
        ("  late: {input: views, output: x}", (), "Move it to the top"),
        ("server_zon: eu", (), "Did you mean 'server_zone'"),
        ("server_zone: asia", (), "server_zone"),
        ("api_key: hunter2", (), "api_key_file"),
        ("resend: true", (), "for one run"),
        ("", ("--only", "order"), "Did you mean 'orders'"),
        ("", ("--input", "x"), "--only"),
    ],
)
def test_a_mistake_is_found_before_anything_is_sent(sandbox, more, flags, words):
    run = ampfill("send", *config(sandbox, more), *flags)
    assert (run.code, sandbox.requests) == (2, [])
    assert words in run.text
    assert "hunter2" not in run.text


def test_a_letter_is_closed_when_its_file_is_read_again_without_it(sandbox):
    flags = config(sandbox)
    ampfill("send", *flags)
    ampfill("send", *flags, "--min_id_length", 3).expect(delivered=1, dead_letters=1)
    status = json.loads(ampfill("status", *flags, "--json").text)
    assert status["open_dead_letters"] == {"id_too_short": 1}
    assert ampfill("status", "--output", "nowhere").code == 2
