"""A destination and an input each take one module and one line in a table."""

from ampfill.pipeline.sandbox.store import Response
from ampfill.transforms.destinations.registry import DESTINATIONS
from ampfill.transforms.read.registry import INPUTS
from tests.support import ampfill
from tests.toys.counter import open_counter
from tests.toys.lines import LINES


def test_a_toy_input_is_sent_to_a_toy_destination(sandbox, monkeypatch):
    monkeypatch.setitem(DESTINATIONS, "lines", LINES)
    monkeypatch.setitem(INPUTS, "count://", open_counter)

    bodies = []

    def take_lines(path, headers, body):
        assert headers["X-Key"] == "toy-key"
        bodies.append(body.decode().split("\n"))
        return Response(200, f"took {len(bodies[-1])}")

    sandbox.post = take_lines
    monkeypatch.setenv("LINES_KEY", "toy-key")
    flags = ("--destination", "lines", "--endpoint", sandbox.url, "--concurrency", 1)

    ampfill("send", "--input", "count://7", *flags).expect(exit_code=0, delivered=7)
    _key_check, *bodies = bodies
    assert list(map(len, bodies)) == [4, 3]
    lines = sorted(line.partition(" ")[2] for body in bodies for line in body)
    assert lines == [f"Counted d{n}" for n in range(7)]

    ampfill("send", "--input", "count://7", *flags).expect(rows_read=0)
    ampfill("send", "--input", "count://9", *flags).expect(delivered=2, already_sent=7)
