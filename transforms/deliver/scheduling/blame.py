"""Whether a failure is the fault of an event, or of the route to the destination.

An event is blamed only on evidence that the route works. The best is that other events were
delivered. When there are no others, a probe is sent: a request with no events, which cannot be
billed. A route that is broken answers it as it answers everything.
"""

from typing import NamedTuple

from transforms.core.errors import RunStopped
from transforms.core.events import Events
from transforms.deliver.scheduling.request import Request, Signs
from transforms.destinations.replies import Next, Refusal, Verdict

FEW = 16
"""A probe is weak evidence, and so condemns no more events than this."""
_REFUSED_AT_START = 64
_REFUSED_IN_A_ROW = 500
_STRIKES_TO_SPLIT = 2
_STRIKES_TO_GIVE_UP = 12
_UNAVAILABLE = 503

Blamed = list[tuple[Events, Refusal]]


class _Suspect(NamedTuple):
    request: Request
    diagnosis: Verdict


class Suspects:
    """Events that were refused alone. They wait here until the route is seen to work."""

    def __init__(self) -> None:
        self._held: list[_Suspect] = []

    def __bool__(self) -> bool:
        return bool(self._held)

    def add(self, request: Request, diagnosis: Verdict, delivered: int) -> None:
        self._held.append(_Suspect(request, diagnosis))
        if len(self._held) >= (_REFUSED_IN_A_ROW if delivered else _REFUSED_AT_START):
            raise self._everything_refused()

    def need_probe(self, delivered: int) -> bool:
        """Asked when nothing else is left to send."""
        return not all(request.is_singled_out(delivered) for request, _ in self._held)

    def blame(self) -> Blamed:
        held, self._held = self._held, []
        return [
            (one.request.events, one.diagnosis.if_alone) for one in held if one.diagnosis.if_alone
        ]

    def blame_after(self, probe: Verdict) -> Blamed:
        """Retryable, so that a rerun asks again. Raises RunStopped if the route is at fault."""
        if len(self._held) > FEW or not all(_differs(probe, one.diagnosis) for one in self._held):
            raise self._everything_refused()
        return [(event, refusal._replace(retryable=True)) for event, refusal in self.blame()]

    def _everything_refused(self) -> RunStopped:
        return RunStopped(
            f"The destination refuses everything ({self._held[-1].diagnosis.message}), so the fault "
            "is not in the events. Check --endpoint, that this network and region may reach it, "
            "and that the key is still active."
        )


def _differs(probe: Verdict, refusal: Verdict) -> bool:
    if probe.status != refusal.status:
        # Counting no events of none says nothing for a server that never counts any.
        return refusal.status is not None and refusal.status >= 400
    return probe.status == 400 and probe.is_own and probe.message != refusal.message


class Crashes:
    """Tells a request that makes the server fail from an outage, in which every request does."""

    def __init__(self) -> None:
        self.signs = Signs()
        self._given_up_on_probes = 0

    def note_delivery(self, count: int) -> None:
        self.signs = self.signs._replace(delivered=self.signs.delivered + count)
        self._given_up_on_probes = 0

    def note_probe(self, diagnosis: Verdict) -> None:
        if diagnosis.next not in (Next.RETRY, Next.UNREACHABLE, Next.SLOW_DOWN):
            self.signs = self.signs._replace(probes_passed=self.signs.probes_passed + 1)

    def may_probe(self, request: Request, diagnosis: Verdict, failing: int) -> bool:
        """A server may answer a probe while what stands behind it is down, hence the limits."""
        is_one_of_few = failing <= FEW and self._given_up_on_probes < FEW
        is_likely = is_one_of_few or request.is_singled_out(self.signs.delivered)
        return is_likely and diagnosis.status != _UNAVAILABLE

    def note_failure(self, request: Request, probes_count: bool) -> None:
        before, now = request.signs_seen or self.signs, self.signs
        request.note_fault(now.delivered)
        request.signs_seen = now
        if now.delivered > before.delivered or (probes_count and now != before):
            request.strikes, request.failures = request.strikes + 1, 0
        else:
            request.failures += 1

    def should_split(self, request: Request, failing: int) -> bool:
        """With no evidence a few are split all the same, as a half that passes is evidence."""
        has_cause = request.strikes >= _STRIKES_TO_SPLIT or (request.failures > 1 and failing < FEW)
        return has_cause and len(request.events) > 1

    def gives_up_on(self, request: Request, diagnosis: Verdict) -> Refusal | None:
        if len(request.events) > 1 or request.strikes < _STRIKES_TO_GIVE_UP:
            return None
        self._given_up_on_probes += not request.is_singled_out(self.signs.delivered)
        message = (
            f"The destination fails on this event alone ({diagnosis.message}), while it answers "
            "other requests. Replay it later, or correct it."
        )
        return Refusal("server_error", message, retryable=True)
