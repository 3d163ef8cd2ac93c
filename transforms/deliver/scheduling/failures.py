"""Whether a failure is the fault of an event or of the route, and how long to go on trying.

An event is blamed only on evidence that the route works. The best is that other events were
delivered. When there are no others, a probe is sent: a request with no events, which cannot be
billed. A route that is broken answers it as it answers everything.
"""

from collections.abc import Callable
from typing import NamedTuple

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import Events
from ampfill.transforms.deliver.scheduling.request import Policy, Request, Signs
from ampfill.transforms.destinations.destination import Diagnosis, Next, Refusal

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
    diagnosis: Diagnosis


class Suspects:
    """Events that were refused alone. They wait here until the route is seen to work."""

    def __init__(self) -> None:
        self._held: list[_Suspect] = []

    def __bool__(self) -> bool:
        return bool(self._held)

    def add(self, request: Request, diagnosis: Diagnosis, delivered: int) -> None:
        self._held.append(_Suspect(request, diagnosis))
        if len(self._held) >= (_REFUSED_IN_A_ROW if delivered else _REFUSED_AT_START):
            raise self._everything_refused()

    def need_probe(self, delivered: int) -> bool:
        """Whether only a probe can show that the route works, once nothing else is left to send."""
        return not all(request.is_singled_out(delivered) for request, _ in self._held)

    def blame(self) -> Blamed:
        held, self._held = self._held, []
        return [
            (one.request.events, one.diagnosis.if_alone) for one in held if one.diagnosis.if_alone
        ]

    def blame_after(self, probe: Diagnosis) -> Blamed:
        """Blame the suspects, as retryable, if a probe clears the route.

        Otherwise raise RunStopped.
        """
        if len(self._held) > FEW or not all(_differs(probe, one.diagnosis) for one in self._held):
            raise self._everything_refused()
        return [(event, refusal._replace(retryable=True)) for event, refusal in self.blame()]

    def _everything_refused(self) -> RunStopped:
        return RunStopped(
            f"The destination refuses everything ({self._held[-1].diagnosis.message}), so the "
            "fault is not in the events. Check --endpoint, that this network and region may reach "
            "it, and that the key is still active."
        )


def _differs(probe: Diagnosis, refusal: Diagnosis) -> bool:
    if probe.status != refusal.status:
        # Counting no events of none says nothing for a server that never counts any.
        return refusal.status is not None and refusal.status >= 400
    return probe.status == 400 and probe.is_own and probe.message != refusal.message


class ServerFailures:
    """Tells a request that makes the server fail from an outage, in which every request does."""

    def __init__(self) -> None:
        self.signs = Signs()
        self._given_up_on_probes = 0

    def note_delivery(self, count: int) -> None:
        self.signs = self.signs._replace(delivered=self.signs.delivered + count)
        self._given_up_on_probes = 0

    def note_probe(self, diagnosis: Diagnosis) -> None:
        if diagnosis.next not in (Next.RETRY, Next.UNREACHABLE, Next.SLOW_DOWN):
            self.signs = self.signs._replace(probes_passed=self.signs.probes_passed + 1)

    def may_probe(self, request: Request, diagnosis: Diagnosis, failing: int) -> bool:
        """Whether to probe now.

        This is limited, as a server may answer while its backend is down.
        """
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
        """Whether to halve a failing request.

        A few are halved with no evidence, as a half may give some.
        """
        has_cause = request.strikes >= _STRIKES_TO_SPLIT or (request.failures > 1 and failing < FEW)
        return has_cause and len(request.events) > 1

    def gives_up_on(self, request: Request, diagnosis: Diagnosis) -> Refusal | None:
        if len(request.events) > 1 or request.strikes < _STRIKES_TO_GIVE_UP:
            return None
        self._given_up_on_probes += not request.is_singled_out(self.signs.delivered)
        message = (
            f"The destination fails on this event alone ({diagnosis.message}), while it answers "
            "other requests. Replay it later, or correct it."
        )
        return Refusal("server_error", message, retryable=True)


_FIRST_BACKOFF_SECONDS = 0.25
_MAX_BACKOFF_SECONDS = 30.0
_UNACKNOWLEDGED_TRIES = 4
_UNACKNOWLEDGED_IN_A_ROW = 100


class Outage:
    """Times an outage, with one clock for all requests."""

    def __init__(self, policy: Policy, jitter: Callable[[], float]) -> None:
        self._policy = policy
        self._jitter = jitter
        self._since: float | None = None
        self._unacknowledged = 0
        self.has_connected = False
        self.cause = ""

    def end(self) -> None:
        self._since, self._unacknowledged, self.cause = None, 0, ""

    def note(self, diagnosis: Diagnosis, now: float) -> float:
        """Note a failure, and return when patience runs out. Raises RunStopped if it has."""
        policy = self._policy
        self._since = now if self._since is None else self._since
        if diagnosis.next in (Next.RETRY, Next.UNREACHABLE, Next.UNACKNOWLEDGED):
            self.cause = diagnosis.message
        is_brief = not self.has_connected and policy.first_contact < policy.retry_for
        deadline = self._since + (policy.first_contact if is_brief else policy.retry_for)
        if now < deadline:
            return deadline
        if is_brief:
            raise RunStopped(
                f"The destination cannot be reached: {diagnosis.message}. Check --endpoint, the "
                "network and any proxy. To wait for it, pass --retry_for."
            )
        raise RunStopped(
            f"Nothing was delivered for {policy.retry_for:g} s (--retry_for). The last attempt "
            f"gave: {diagnosis.message}."
        )

    def next_try(self, diagnosis: Diagnosis, failures: int, now: float) -> float:
        """Return when a request that has failed so often in a row may go again.

        Raises RunStopped.
        """
        deadline = self.note(diagnosis, now)
        if diagnosis.next is Next.UNACKNOWLEDGED:
            self._unacknowledged += 1
            if failures >= _UNACKNOWLEDGED_TRIES or self._unacknowledged > _UNACKNOWLEDGED_IN_A_ROW:
                raise RunStopped(
                    f"What answers at the endpoint does not acknowledge the events, so none of "
                    f"them counts as delivered. It said: {diagnosis.message}. Check --endpoint and "
                    "--destination, and whether a proxy wants a sign-in."
                )
        if diagnosis.wait is not None and diagnosis.wait > self._policy.retry_for:
            raise RunStopped(
                f"The destination asks for a wait of {diagnosis.wait:,.0f} s "
                f"({diagnosis.message}), which is longer than --retry_for."
            )
        is_project_limit = diagnosis.next is Next.SLOW_DOWN
        longest = self._policy.throttle_wait if is_project_limit else _MAX_BACKOFF_SECONDS
        first = 4 * _FIRST_BACKOFF_SECONDS if is_project_limit else _FIRST_BACKOFF_SECONDS
        doublings = min(max(failures - 1, 0), 20)
        backoff = min(longest, first * 2**doublings) * (0.5 + self._jitter() / 2)
        return max(min(now + backoff, deadline), now + (diagnosis.wait or 0))
