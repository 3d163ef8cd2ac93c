"""How long to go on trying while nothing is delivered."""

from collections.abc import Callable

from transforms.core.errors import RunStopped
from transforms.deliver.scheduling.policy import Policy
from transforms.destinations.replies import Next, Verdict

_FIRST_BACKOFF_SECONDS = 0.25
_MAX_BACKOFF_SECONDS = 30.0
_UNACKNOWLEDGED_TRIES = 4
_UNACKNOWLEDGED_IN_A_ROW = 100


class Outage:
    """One clock times an outage for all requests."""

    def __init__(self, policy: Policy, jitter: Callable[[], float]) -> None:
        self._policy = policy
        self._jitter = jitter
        self._since: float | None = None
        self._unacknowledged = 0
        self.has_connected = False
        self.cause = ""

    def end(self) -> None:
        self._since, self._unacknowledged, self.cause = None, 0, ""

    def note(self, diagnosis: Verdict, now: float) -> float:
        """Returns when patience runs out. Raises RunStopped if it has."""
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

    def next_try(self, diagnosis: Verdict, failures: int, now: float) -> float:
        """When a request that has failed so often in a row may go again. Raises RunStopped."""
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
                f"The destination asks for a wait of {diagnosis.wait:,.0f} s ({diagnosis.message}), "
                "which is longer than --retry_for."
            )
        is_project_limit = diagnosis.next is Next.SLOW_DOWN
        longest = self._policy.throttle_wait if is_project_limit else _MAX_BACKOFF_SECONDS
        first = 4 * _FIRST_BACKOFF_SECONDS if is_project_limit else _FIRST_BACKOFF_SECONDS
        doublings = min(max(failures - 1, 0), 20)
        backoff = min(longest, first * 2**doublings) * (0.5 + self._jitter() / 2)
        return max(min(now + backoff, deadline), now + (diagnosis.wait or 0))
