"""Runs queries on a few threads of their own, so that nothing else ever waits for one."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sketchtap_common.errors import Failure

# Each running query may hold some 100 MB, and takes a share of the interpreter from ingest.
WORKERS = 2
# Room for several dashboards at once. Beyond it, a refusal is of more use than a long wait.
MAX_WAITING = 16
_MAX_WAIT = 30.0
_POLL = 0.1

T = TypeVar("T")


class Busy(Failure):
    def __init__(self) -> None:
        super().__init__("the collector is busy with other queries: try again in a moment")


class QueryPool:
    """`run` is called on the event loop alone, so `pending` needs no lock."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(WORKERS, thread_name_prefix="query")
        self._closed = False
        self.pending = 0

    async def run(
        self, work: Callable[[Callable[[], bool]], T], abandoned: Callable[[], Awaitable[bool]]
    ) -> T:
        """`work` is given a function that tells it when nobody wants its result any more."""
        if self._closed or self.pending >= WORKERS + MAX_WAITING:
            raise Busy
        unwanted = threading.Event()
        job = self._threads.submit(work, unwanted.is_set)
        result = asyncio.wrap_future(job)
        patience = time.monotonic() + _MAX_WAIT
        self.pending += 1
        try:
            while not (await asyncio.wait([result], timeout=_POLL))[0]:
                if self._closed or await abandoned():
                    unwanted.set()
                if (unwanted.is_set() or time.monotonic() > patience) and job.cancel():
                    raise Busy
            return result.result()
        finally:
            unwanted.set()
            self.pending -= 1

    def close(self) -> None:
        """Refuse new queries, and tell those under way to give up."""
        self._closed = True

    def join(self) -> None:
        self._threads.shutdown(cancel_futures=True)
