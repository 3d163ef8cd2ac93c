"""Posting a payload over a kept-alive connection."""

import ipaddress
import os
import time
from urllib.parse import urlsplit

import requests
from isal import igzip

from transforms.core.errors import RunStopped
from transforms.destinations.destination import Payload
from transforms.destinations.replies import Reply, retry_after_seconds

_CONNECT_SECONDS = 10
_MAX_REPLY_BYTES = 4_000_000


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Connection:
    """For one thread."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url = url
        self._timeout = timeout
        self._session = session = requests.Session()
        # Proxies and certificates are read here once. With trust_env, a .netrc entry would also
        # replace the Authorization header.
        session.trust_env = False
        session.proxies = {} if is_loopback(url) else requests.utils.get_environ_proxies(url)
        bundle = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE")
        session.verify = bundle or True
        session.headers["User-Agent"] = "ampfill"

    def post(self, payload: Payload) -> Reply:
        body, headers = payload.body, payload.headers
        if payload.may_gzip:
            body, headers = igzip.compress(body, 1), {**headers, "Content-Encoding": "gzip"}
        try:
            with self._session.post(
                self._url,
                data=body,
                headers=headers,
                timeout=(min(_CONNECT_SECONDS, self._timeout), self._timeout),
                allow_redirects=False,
                stream=True,
            ) as response:
                wait = retry_after_seconds(response.headers.get("Retry-After"), time.time())
                return Reply(response.status_code, self._read(response), wait)
        except requests.RequestException as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise RunStopped(
                    "The destination's TLS certificate is not trusted. Behind a proxy that "
                    "inspects traffic, set REQUESTS_CA_BUNDLE to its certificate."
                ) from None
            return Reply(None, f"no reply ({_root_cause(error)})".encode())

    def _read(self, response: requests.Response) -> bytes:
        body, deadline = b"", time.monotonic() + self._timeout
        for part in response.iter_content(65_536):
            body += part
            if len(body) > _MAX_REPLY_BYTES or time.monotonic() > deadline:
                break
        return body

    def close(self) -> None:
        self._session.close()


def _root_cause(error: BaseException) -> str:
    while error.__context__ is not None:
        error = error.__context__
    return str(getattr(error, "strerror", None) or type(error).__name__)
