"""A whole destination: one line of text for each event."""

from transforms.core import fields
from transforms.destinations.destination import Destination, Limits, Payload
from transforms.destinations.replies import Next, Verdict, common_verdict


class Lines(Destination):
    service = "lines"
    key_variables = ("LINES_KEY",)

    def wire_form(self, table):
        columns = map(table.column, (fields.FINAL_ID, "event_type", "device_id"))
        return [" ".join(values).encode() for values in zip(*columns, strict=True)]

    def payload(self, events, key, now):
        return Payload(b"\n".join(event.body for event in events), {"X-Key": key.value})

    def judge(self, events, reply, key):
        if reply.body == b"took %d" % len(events):
            return Verdict(Next.DELIVERED)
        return common_verdict(reply, key.quote(reply.body), "Check LINES_KEY.")


LINES = Lines(limits=Limits(max_events=4, max_bytes=10_000, max_event_bytes=1_000))
