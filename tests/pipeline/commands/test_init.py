import pytest

from tests.support import SAMPLES, ampfill, needs_samples, write, write_jsonl

ORDERS = """\
Order Date,Customer ID,Action,Total: net,qty,gift,zip_code,E-mail,contact,sku,event_id,no
13/04/2024 10:00,cust-001,Bought,4.5,2,true,01234,a@example.com,b@example.com,12,e-1,x
01/05/2024 11:30,cust-002,Bought,10,1,false,99999,,c@example.com,13,e-2,y
"""


def drafted(path):
    draft = ampfill("init", "--input", path)
    assert draft.code == 0, draft.text
    return draft.text, ampfill(
        "check", "--input", path, "--mapping", write("draft.yaml", draft.text)
    )


def test_a_draft_works_as_it_stands_and_leaves_personal_data_out():
    text, run = drafted(write("orders.csv", ORDERS))
    event = min(run.events, key=lambda event: event["time"])
    assert run.code == 0
    assert event["event_type"] == "Bought"
    assert event["user_id"] == "cust-001"
    assert event["time"] == 1_713_002_400_000
    assert event["event_properties"] == {
        "Total: net": 4.5,
        "qty": 2,
        "gift": True,
        "sku": "12",
        "event_id": "e-1",
        "no": "x",
    }
    assert '# "E-mail": "E-mail"  # looks like personal data' in text


def test_a_draft_suggests_revenue_and_takes_no_placeholder_for_a_short_id():
    text, _ = drafted(write("orders.csv", ORDERS.replace("cust-002", "null")))
    assert '# revenue: "Total: net"' in text
    assert 'user_id: "Customer ID"  # a guess\n' in text


def test_a_draft_never_guesses_day_and_month():
    text, run = drafted(write("orders.csv", ORDERS.replace("13/04", "03/04")))
    assert "cannot tell day from month" in text
    assert run.summary["dead_letters_by_reason"] == {"ambiguous_time": 2}


def test_a_draft_for_nested_json_without_an_event_name():
    given = {"uid": "user-1", "ts": 1_700_000_000, "props": {"a": 1, "phone": "1"}, "x\ny": 1}
    [event] = drafted(write_jsonl("signups.jsonl", [given]))[1].events
    assert event["event_type"] == "signups"
    assert event["event_properties"] == {"a": 1, "x\ny": 1}


@needs_samples
@pytest.mark.parametrize(
    "name",
    [
        "amplitude/fivetran_event.csv",
        "ga4/fivetran_event.csv",
        "mixpanel/fivetran_event.csv",
        "segment/dbt_pages.csv",
        "snowplow/enriched_131col.tsv",
    ],
)
def test_presets_are_recognised(name):
    text, run = drafted(SAMPLES / name)
    assert f"extends: {name.partition('/')[0]}" in text
    assert run.code == 0


def test_a_draft_sees_a_key_that_the_first_rows_of_a_long_file_lack():
    given = [
        {"action": "Bought", "customer_id": f"cust-{n:05}", "created_at": "2024-05-01T10:00:00Z"}
        | ({"coupon": "SPRING"} if n > 1_500 else {})
        for n in range(5_000)
    ]
    text = ampfill("init", "--input", write_jsonl("f", given)).text
    assert "from 2,000 rows" in text
    assert "coupon: coupon" in text
