"""A whole destination: one line of text for each event."""

from ampfill.transforms.core.columns.texts import texts_of
from ampfill.transforms.destinations.destination import (
    Destination,
    Diagnosis,
    Limits,
    Next,
    Payload,
    common_diagnosis,
)


class Lines(Destination):
    service = "lines"
    key_variables = ("LINES_KEY",)

    def bodies_of(self, table, scope):
        columns = (table.final_id, table["event_type"], table["device_id"])
        return texts_of(scope.each("{} {} {}".format, *columns).to_list())

    def payload(self, events, key, now):
        return Payload(events.bodies(b"\n"), {"X-Key": key.value})

    def diagnose(self, events, reply, key):
        if reply.body == b"took %d" % len(events):
            return Diagnosis(Next.DELIVERED)
        return common_diagnosis(reply, key.quote(reply.body), "Check LINES_KEY.")


LINES = Lines(limits=Limits(max_events=4, max_bytes=10_000, max_event_bytes=1_000))
