"""The blocking client, whose names are also those of `dadtkv` itself."""

import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Unpack

from .._native import Cluster
from .._types import Options
from ._client import Client
from ._coordination import Election, Lock, Session
from ._interactive import Interactive
from ._streams import Stream, Watch

__all__ = [
    "Client",
    "Election",
    "Interactive",
    "Lock",
    "Session",
    "Stream",
    "Temporary",
    "Watch",
    "connect",
    "temporary",
]


def connect(endpoints: str | Iterable[str] | None = None, **options: Unpack[Options]) -> Client:
    """A client of the transaction managers at `endpoints`, such as `["127.0.0.1:10001"]`. It contacts nobody yet.

    One string may list several, with commas. The default is the variable `DADTKV_ENDPOINTS`. The options are `tls`,
    `first`, `timeout`, `attempt_timeout`, `idle_timeout`, `conflict_timeout`, `claims_from_start` and `discovery`.
    """
    return Client(endpoints, **options)


class Temporary(Client):
    """The client of a throwaway cluster. Closing the client stops the cluster, and deletes its data."""

    http: list[str]
    """The URLs at which the transaction managers serve HTTP."""

    def __init__(self, tms: int = 3, lms: int = 1, **options: Unpack[Options]) -> None:
        cluster = Cluster(tms, lms)
        self._stop = weakref.finalize(self, cluster.close)
        self.http = cluster.http
        options["tls"] = None
        super().__init__(cluster.endpoints, **options)

    def close(self) -> None:
        super().close()
        self._stop()

    def __reduce__(self) -> tuple[Callable[[], Client], tuple[()]]:
        return partial(Client, self.endpoints, **self._options), ()


def temporary(*, tms: int = 3, lms: int = 1, **options: Unpack[Options]) -> Temporary:
    """Starts a throwaway cluster of `tms` transaction managers and `lms` lease managers, and returns its client.

    The servers are the real ones, on a thread of this process, with free ports on loopback and a temporary folder.
    """
    return Temporary(tms, lms, **options)
