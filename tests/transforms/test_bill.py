"""What a run adds to the bill, and its revenue."""

import numpy as np
import pytest

from ampfill.pipeline.sandbox.store import Response
from ampfill.transforms.core.distinct import DistinctCount
from tests.support import T0, ampfill, row, rows, send, with_workers, write, write_jsonl

DAY = 86_400_000


def visits(count):
    return [row(n, devices=count) for n in range(count)]


def sign_in(device, user, **more):
    return row(device, device_id=f"device-{device:05}", user_id=user, time=T0 + DAY) | more


def bill_of(given, *flags):
    run = ampfill("check", "--input", write_jsonl("a", given), *flags)
    return run.counts("billed_events", "tracked_users")


@with_workers
def test_a_device_on_which_someone_signs_in_is_no_second_user(sandbox, flags):
    path = write_jsonl("a", [*visits(30), *(sign_in(n, f"user-{n}") for n in range(10))])
    for run in (ampfill("check", "--input", path, *flags), send(sandbox, path, *flags)):
        run.expect(billed_events=40, tracked_users=30)
        for text in (run.text, (run.folder / "report.html").read_text()):
            assert "40 billed events and 30 tracked users. That is an upper bound" in text
    again = send(sandbox, path, *flags)
    again.expect(billed_events=0, tracked_users=0)
    assert "Bill" not in again.text


@pytest.mark.parametrize(
    ("more", "bill"),
    [
        ([sign_in(0, "user-1"), sign_in(1, "user-1")], (5, 2)),
        ([sign_in(0, "user-1"), sign_in(0, "user-2", n=9)], (5, 4)),
        ([sign_in(n, "user-1", event_type="$identify", n=None) for n in (0, 1)], (3, 2)),
        ([sign_in(7, "user-1", event_type="$identify", n=None)], (3, 3)),
        ([sign_in(7, None, event_type="[Experiment] Exposure")], (4, 3)),
        ([{"event_type": "Paid", "user_id": "user-1", "time": T0}, sign_in(0, "user-1")], (5, 3)),
        ([sign_in(7, "user-1", note="x" * 2_000), sign_in(0, "user-2", note="x" * 2_000)], (3, 3)),
    ],
    ids=["two devices", "shared", "identified", "only identify", "experiment", "server", "held"],
)
def test_what_counts(more, bill):
    assert bill_of([*visits(3), *more]) == bill


def test_a_sorted_run_and_a_table_of_users():
    assert bill_of(visits(3), "--order", "time") == (3, 3)
    mapping = write("m.yaml", "{kind: users, user_id: id, user_properties: {rest: true}}")
    assert bill_of([{"id": "user-1", "plan": "pro"}], "--mapping", mapping) == (0, 0)


def test_what_amplitude_refuses_or_never_gets_is_not_billed(start_sandbox):
    sandbox = start_sandbox(reject="poison")
    given = [row(0, revenue=5), row(1, revenue=7, note="poison")]
    send(sandbox, write_jsonl("a", given)).expect(billed_events=1, tracked_users=1, revenue={"": 5})
    sandbox.intercept = lambda events: Response(404, b"")
    send(sandbox, write_jsonl("b", rows(5, start=5))).expect(exit_code=1, billed_events=0)


def test_the_gateway_has_no_bill():
    assert bill_of(visits(3), "--destination", "gateway") == (None, None)


def test_revenue_by_type_and_by_month():
    given = [
        row(0, event_type="Paid", revenue=10.5),
        row(1, event_type="Paid", revenue=2, currency="EUR", time=T0 + 20 * DAY),
        row(2, event_type="<b>Refunded", revenue=-3, time=T0 + 20 * DAY),
        row(3),
    ]
    run = ampfill("check", "--input", write_jsonl("a", given))
    run.expect(
        revenue={"EUR": 2, "": 7.5},
        revenue_by_type={"<b>Refunded": {"": -3}, "Paid": {"EUR": 2, "": 10.5}},
        revenue_by_month={"2023-11": {"": 10.5}, "2023-12": {"EUR": 2, "": -3}},
    )
    report = (run.folder / "report.html").read_text()
    assert ">2023-12</td><td>-3.00, 2.00 EUR<" in report
    assert ">&lt;b&gt;Refunded</td><td>-3.00<" in report


@pytest.mark.parametrize("count", [100_000, 262_143, 262_144, 3_000_000])
def test_users_are_exact_to_100_000_and_then_within_one_percent(count):
    digests = np.random.default_rng(count).integers(0, 2**64, count, np.uint64)
    total = DistinctCount()
    for some in (*np.array_split(digests, 7), digests[: count // 2]):
        (part := DistinctCount()).add(some)
        total.update(part)
        assert sum(one.nbytes for one in total._parts) < 5_000_000
    assert total.total() == pytest.approx(count, rel=0.01 * (count > 262_143))


@pytest.mark.long
@with_workers
def test_100_000_users_on_more_devices(flags):
    given = visits(150_000) + [sign_in(n, f"user-{n // 2}") for n in range(100_000)]
    assert bill_of(given, *flags) == (250_000, 100_000)
