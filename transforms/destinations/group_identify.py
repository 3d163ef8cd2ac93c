"""Amplitude's Group Identify API, which takes a form and answers in plain text."""

from urllib.parse import urlencode

from transforms.core import jsontext
from transforms.core.columns import texts
from transforms.core.columns.scope import Scope
from transforms.core.columns.texts import Texts
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.scalars import Row
from transforms.destinations.destination import ENVELOPE_BYTES, Destination, Limits, Payload
from transforms.destinations.replies import Next, Reply, Verdict, common_verdict
from transforms.destinations.secret import Secret

MOST_PROPERTIES = 1_024
"""In one request, over all of its groups."""
# A form may spell each byte with three.
_MOST_BYTES = 1_000_000 // 3
_KEY_ADVICE = "Check the API key and --server_zone, and that the project has the Accounts add-on."


class GroupIdentify(Destination):
    service = "amplitude"
    key_variables = ("AMPLITUDE_API_KEY",)

    def bodies_of(self, table: EventTable, scope: Scope) -> Texts:
        return scope.each(_identification, table["groups"], table["group_properties"]).json()

    def most_in_a_request(self, events: Events) -> int:
        items = map(jsontext.loads_object, texts.to_list(events.table["body"]))
        return max(1, MOST_PROPERTIES // max(1, *map(_count_properties, items)))

    def payload(self, events: Events, key: Secret, now: float) -> Payload:
        items = b"".join([b"[", *events.bodies(b","), b"]"])
        body = urlencode({"api_key": key.value, "identification": items}).encode()
        return Payload([body], {"Content-Type": "application/x-www-form-urlencoded"})

    def diagnose(self, events: Events, reply: Reply, key: Secret) -> Verdict:
        said, body = key.quote(reply.text), jsontext.loads_object(reply.body)
        if reply.is_2xx and (said.strip('"').lower() == "success" or body.get("code") == 200):
            return Verdict(Next.DELIVERED, status=reply.status)
        if reply.status == 400 and "api key" in said.lower().replace("_", " "):
            return Verdict(Next.STOP, f"Amplitude refused the API key. {_KEY_ADVICE}")
        return common_verdict(
            reply, said, _KEY_ADVICE, is_own=bool(said) and "<html" not in said.lower()
        )


def _identification(groups: Row, properties: Row | None) -> Row:
    [(kind, value)] = groups.items()
    item = {"group_type": kind, "group_value": value, "group_properties": properties or {}}
    if (count := _count_properties(item)) > MOST_PROPERTIES:
        raise Refused(
            "event_too_large",
            f"The group has {count:,} properties, and Amplitude takes {MOST_PROPERTIES:,} at "
            "most. Exclude some.",
        )
    return item


def _count_properties(item: Row) -> int:
    properties = item.get("group_properties")
    operands = properties.values() if isinstance(properties, dict) else ()
    return sum(len(one) if isinstance(one, dict) else 1 for one in operands)


GROUP_IDENTIFY = GroupIdentify(
    limits=Limits(
        max_events=1_024, max_bytes=_MOST_BYTES, max_event_bytes=_MOST_BYTES - ENVELOPE_BYTES
    )
)
