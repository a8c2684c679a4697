"""The reads that a client and an interactive transaction both have."""

from collections.abc import Iterable

from .. import _native
from .._base import as_int, as_text
from ..results import Value
from ._streams import Stream


class Reader:
    """A range is the keys that start with `prefix`, from `start` on and before `end`. Each of those is optional."""

    _inner: _native.Client | _native.Interactive

    def get(self, key: str) -> Value | None:
        """What `key` holds, or `None` if it is absent."""
        return self._inner.get(key).wait()

    def get_int(self, key: str, default: int = 0) -> int:
        """The integer at `key`, or `default` if it is absent. Bytes raise `TypeError`."""
        return as_int(key, self.get(key), default)

    def get_text(self, key: str) -> str | None:
        """The UTF-8 text at `key`, or `None` if it is absent. An integer raises `TypeError`."""
        return as_text(key, self.get(key))

    def get_many(self, keys: Iterable[str]) -> list[Value | None]:
        """What each of `keys` holds, at one instant and in one call."""
        return self._inner.get_many(keys).wait()

    def scan(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        after: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> Stream[tuple[str, Value]]:
        """The keys of a range with their values, from one snapshot. Only a few pages are in memory at a time."""
        return Stream(self._inner.scan(((prefix, start, end), after, limit, reverse)))

    def keys(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        after: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> Stream[str]:
        """Is `scan` without the values."""
        return Stream(self._inner.keys(((prefix, start, end), after, limit, reverse)))

    def count(self, prefix: str | None = None, *, start: str | None = None, end: str | None = None) -> int:
        """How many keys a range has."""
        return self._inner.count((prefix, start, end)).wait()
