import gzip
import io
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ampfill.pipeline.erasure.id_lists import IdList
from ampfill.transforms.runtime import storage
from tests.support import ampfill, write

IDS = {"17850", "auth0|5f7c", "zoë@example.com"}
PLAIN = "17850\nauth0|5f7c\nzoë@example.com\n"


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def ids_in(content):
    found = IdList(keeps_scientific=False)
    found.read(next(storage.walk(write("ids", content))))
    return found.ids


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        gzip.compress(PLAIN.encode()),
        "\ufeffuser_id\r\n 17850.0 \r\n\r\nauth0|5f7c\r\nNULL\r\nzoë@example.com",
        'Customer IDs,\n="17850",\n"auth0|5f7c",\n\'zoë@example.com\',\n',
        "id;user_id;device_id\n1;17850;auth0|5f7c\n2;;zoë@example.com\n",
        "# Exported: 1 March, 2025\nuser_id\n17850\nuser_id\nauth0|5f7c\nzoë@example.com\n",
        "user_id,device_id\n17850\0\0,auth0|5f7c\n,zoë@example.com\n",
        '[17850, "auth0|5f7c", "zo\\u00eb@example.com"]',
        '{"user_ids": [17850, "auth0|5f7c", "zoë@example.com"], "requester": "legal"}',
        '{"userId": 17850}\n{"anonymousId": "auth0|5f7c", "email": "zoë@example.com"}\n',
        parquet(person=sorted(IDS)),
    ],
)
def test_a_list_as_people_save_it(content):
    assert ids_in(content) == IDS


def test_a_first_id_is_not_taken_for_a_header():
    assert ids_in("david\n17850") == {"david", "17850"}
    assert ids_in('"Doe, Jane"\n') == {"Doe, Jane"}
    assert ids_in("") == set()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("17850,2024-01-01\n17851,2024-01-02\n", "has several cells"),
        ('"17850\n17851"\n', "an open quote"),
        ("id,email\n17850,a@example.com\n", "not clear which of id, email"),
        ("17850\n1.23E+15\n", "has rounded it"),
        ('{"user_id": 17850}\n{"user_id": 178\n{"user_id": 17852}\n', "line 2"),
        (gzip.compress(PLAIN.encode() * 999)[:-9], "Cannot read"),
        ("x" * 2_000, "too long to be an id"),
    ],
)
def test_a_list_that_could_be_misread_is_refused_whole(content, cause):
    run = ampfill("suppress", "--input", write("ids", content))
    assert run.code == 2
    assert cause in run.text
    assert not Path("ampfill-output").exists()
