import threading

import pytest

from collector import jobs
from collector.jobs import Job
from collector.service import supervise
from collector.store.results import StoreUnavailable
from sketchtap_common.errors import Failure
from tests.support.processes import wait_for


class Script:
    """Stands in for a part, systemd and the clock. Each round takes a second."""

    def __init__(self, alive_by_round):
        self._alive = alive_by_round
        self.round = -1
        self.pings, self.statuses = [], []

    def run(self):
        supervise({"ingest": self}, lambda: "fine", self, self.told_to_stop, lambda: self.round)

    def told_to_stop(self):
        self.round += 1
        return self.round == len(self._alive)

    def alive(self):
        return self._alive[self.round]

    def watchdog(self):
        self.pings.append(self.round)

    def status(self, line):
        self.statuses.append(line)


def test_the_watchdog_is_fed_only_while_every_part_makes_progress(caplog):
    script = Script([True, False, False, True])
    script.run()
    assert script.pings == [0, 3]
    assert script.statuses == ["fine", "stuck: ingest", "fine"]
    assert caplog.messages == ["ingest stopped making progress"]


def test_only_a_part_that_stays_stuck_ends_the_collector():
    script = Script([False] * 170 + [True] + [False] * 1000)
    with pytest.raises(Failure, match="ingest stopped making progress"):
        script.run()
    assert script.round == 171 + 180


def test_a_job_with_more_to_do_does_not_pause():
    backlog = [False, True, True]
    job = Job("rollup", backlog.pop, pause=3600)
    job.start()
    wait_for(lambda: not backlog)
    assert job.alive()
    job.stop()
    assert not job.alive()


def test_a_job_outlives_faults_and_logs_each_kind_once(caplog):
    caplog.set_level("INFO")
    faults = [KeyError("bug"), StoreUnavailable("disk full"), StoreUnavailable("disk full")]

    def work():
        if faults:
            raise faults.pop()

    job = Job("rollup", work, pause=0.001)
    job.start()
    wait_for(lambda: "rollup works again" in caplog.messages)
    job.stop()
    assert [(record.message, bool(record.exc_info)) for record in caplog.records] == [
        ("rollup failed, and will be retried: disk full", False),
        ("rollup failed, and will be retried: 'bug'", True),
        ("rollup works again", False),
    ]


def test_a_job_that_hangs_is_not_alive(monkeypatch):
    monkeypatch.setattr(jobs, "_STUCK_AFTER", 0.05)
    release = threading.Event()
    job = Job("rollup", release.wait, pause=0.001)
    job.start()
    wait_for(lambda: not job.alive())
    release.set()
    assert wait_for(job.alive)
    job.stop()
