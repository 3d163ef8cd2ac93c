import pickle

import pytest

from ampfill.pipeline.config.options import Options
from ampfill.pipeline.config.settings import endpoint_of
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.deliver.settings import KeySource
from ampfill.transforms.destinations.amplitude import BATCH
from ampfill.transforms.destinations.destination import Next, Reply, retry_after_seconds
from ampfill.transforms.destinations.gateway import GATEWAY
from tests.support import KEY, Mapped, rows, write
from tests.transforms.deliver.scheduling.simulation import SECRET, reply

EVENTS = Mapped(rows(3)).batch


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (reply(200, events_ingested=3), Next.DELIVERED),
        (reply(200, events_ingested=1), Next.BISECT),
        (reply(200, events_ingested=4), Next.UNACKNOWLEDGED),
        (reply(200, events_ingested="3"), Next.UNACKNOWLEDGED),
        (Reply(200, f"<html>{KEY}".encode()), Next.UNACKNOWLEDGED),
        (Reply(204), Next.UNACKNOWLEDGED),
        (reply(400, error=f"Invalid API key: {KEY}"), Next.STOP),
        (reply(400, missing_field="events"), Next.STOP),
        (reply(400, error="Invalid request path"), Next.STOP),
        *((Reply(status, KEY.encode()), Next.STOP) for status in (301, 307, 401, 404)),
        (reply(400, missing_field="x", events_with_missing_fields={"a": [0]}), Next.RESEND),
        (reply(400, events_of_a_new_kind={KEY: [1]}), Next.RESEND),
        (reply(400, events_with_invalid_fields={"a": [3, -1, "0", True]}), Next.BISECT),
        (Reply(400, b""), Next.BISECT),
        (Reply(403, f"<p>{'x' * 190}{KEY}".encode()), Next.BISECT),
        (Reply(413), Next.SHRINK),
        (reply(429, throttled_devices={"device-00001": 9}), Next.RESEND),
        (reply(429, throttled_devices={"stranger": 9}, throttled_events=None), Next.SLOW_DOWN),
        *((Reply(status, b"[]"), Next.RETRY) for status in (None, 408, 500, 503)),
    ],
)
def test_amplitudes_replies(answer, expected):
    diagnosis = BATCH.diagnose(EVENTS, answer, SECRET)
    assert diagnosis.next is expected
    assert KEY[:6] not in repr(diagnosis)


def test_the_gateways_replies():
    def diagnose(events, answer):
        return GATEWAY.diagnose(events, answer, SECRET)

    partial = diagnose(
        EVENTS, reply(200, success=True, accepted=2, errors=[{"index": 1, "message": "No type"}])
    )
    assert partial.next == Next.DELIVERED
    assert list(partial.refused) == [1]
    assert diagnose(EVENTS, reply(200, success=False)).next is Next.UNACKNOWLEDGED
    assert diagnose(EVENTS, reply(200, success=True, accepted=1)).next is Next.BISECT
    for message in ("unknown country: Germany", "bad value for size", "credit limit exceeded"):
        assert diagnose(EVENTS, reply(400, error={"message": message})).next is Next.BISECT
    assert diagnose(EVENTS, reply(400, error={"code": "payload_too_large"})).next is Next.SHRINK
    assert diagnose(EVENTS, Reply(429, retry_after=7)).wait == 7


def test_retry_after():
    dated = "Thu, 01 Jan 1970 00:01:40 GMT"
    assert [retry_after_seconds(text, 40) for text in ("3", dated, "soon", None)] == [
        3,
        60,
        None,
        None,
    ]


def test_default_urls():
    assert [
        endpoint_of(Options(destination=destination, server_zone=zone))
        for destination in ("batch", "httpapi")
        for zone in ("us", "eu")
    ] == [
        "https://api2.amplitude.com/batch",
        "https://api.eu.amplitude.com/batch",
        "https://api2.amplitude.com/2/httpapi",
        "https://api.eu.amplitude.com/2/httpapi",
    ]


@pytest.mark.parametrize(
    "url",
    [
        "http://host.invalid/batch",
        "https://u:p@host.invalid",
        "host",
        "http://[",
        "http://127.0.0.1.invalid",
    ],
)
def test_unsafe_endpoints_are_refused(url):
    with pytest.raises(UsageError):
        endpoint_of(Options(endpoint=url))


def test_a_key_cannot_be_printed_or_serialised():
    key = KeySource((), file=write("key", f"{KEY}\r\n".encode("utf-16"))).load()
    assert key.value == KEY
    assert KEY not in repr(key)
    with pytest.raises(TypeError):
        pickle.dumps(key)
