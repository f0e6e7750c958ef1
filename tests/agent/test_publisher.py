"""The publisher in virtual time, against a broker and a collector that misbehave on demand."""

import heapq
import itertools
import random

import pytest

from agent.delivery.folder import Folder
from agent.delivery.publisher import Publisher
from agent.delivery.spool import Spool
from sketches._snapshot import DEFAULT_BUDGET, decode, encode
from sketchtap_common.messages import Ack, digest, is_probe
from tests.support.windows import numbers_in, window

STEP = 0.05


class World:
    """Its collector knows only repeats of the same range, so any overlap would count twice."""

    def __init__(self, path=None, capacity=8 << 20, rate=1 << 20, seed=0):
        self.now = 0.0
        self.rng = random.Random(seed)
        self.collector_up = True
        self.loss = self.repeats = self.spread = 0
        self.lose_acks = False
        self.size_limit, self.hangs_up = float("inf"), False
        self.verdicts = {}
        self.stored = {}
        self.uploads = []
        self._events, self._order = [], itertools.count()
        self._settings = path, capacity, rate
        self.spool = None
        self.restart()

    def restart(self):
        path, capacity, rate = self._settings
        if self.spool:
            self.spool.close()
        self.spool = Spool(path and Folder(path), capacity, capacity, DEFAULT_BUDGET)
        self.spool.open("gw")
        self.publisher = Publisher(self.spool, self._send, rate, self.rng)
        self.publisher.connected(None, self.now)

    def add(self, *snapshots):
        for snapshot in snapshots:
            self.publisher.add(snapshot, encode(snapshot), self.now)
            while self.spool.make_room():
                pass

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            self.publisher.tick(self.now)

    def drain(self, limit=600):
        deadline = self.now + limit
        while self.spool.entries:
            assert self.now < deadline
            self.run(STEP)

    def reconnect(self):
        self.publisher.disconnected(self.now)
        self._later(0.5, lambda: self.publisher.connected(None, self.now))

    def numbers(self):
        return numbers_in(each.summary for each in self.stored.values())

    def _later(self, delay, action):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action))

    def _carry(self, action):
        for _ in range(1 + (self.rng.random() < self.repeats)):
            if self.rng.random() >= self.loss:
                self._later(self.spread * self.rng.random(), action)

    def _send(self, payload):
        if not is_probe(payload):
            self.uploads.append((self.now, decode(payload, trusted=True).first, len(payload)))
        if len(payload) > self.size_limit and self.hangs_up:
            self._later(0, self.reconnect)
            return
        self._later(0, lambda: self.publisher.taken(digest(payload), None, self.now))
        if len(payload) <= self.size_limit:
            self._carry(lambda: self._collect(payload))

    def _collect(self, payload):
        if not self.collector_up:
            return
        verdict = "ready"
        if not is_probe(payload):
            snapshot = decode(payload, trusted=True)
            key = (snapshot.stream, snapshot.first, snapshot.last)
            verdict = self.verdicts.get(snapshot.first)
            verdict = verdict or ("duplicate" if key in self.stored else "stored")
            if verdict == "stored":
                self.stored[key] = snapshot
            if self.lose_acks:
                return
        ack = Ack(digest(payload), verdict, "why")
        self._carry(lambda: self.publisher.answered(ack, self.now))


def test_a_healthy_path_carries_each_window_once():
    world = World()
    for number in range(10):
        world.add(window(number, length=1000))
        world.run(1)
        assert world.publisher.backlog() == (0, 0)
    assert [number for _, number, _ in world.uploads] == world.numbers() == list(range(10))


def test_a_fleet_spreads_over_the_first_half_minute():
    delays = []
    for seed in range(60):
        world = World(seed=seed)
        world.add(window(0, length=60_000))
        world.drain()
        delays.append(world.uploads[0][0])
    assert max(delays) < 30.2
    assert all(10 <= sum(low <= each < low + 10 for each in delays) <= 30 for low in (0, 10, 20))


def test_a_replay_has_neither_jitter_nor_a_rate():
    world = World(rate=None)
    world.add(*(window(n, length=60_000) for n in range(40)))
    world.drain(limit=1)
    assert [number for _, number, _ in world.uploads] == list(range(40))


def test_an_outage_costs_one_upload_and_leaves_the_rest_mergeable():
    world = World(capacity=64 << 10)
    world.run(1)
    world.collector_up = False
    for number in range(100):
        world.add(window(number, length=10_000))
        world.run(10)
    assert len(world.uploads) == 1
    world.collector_up = True
    world.drain()
    assert world.numbers() == list(range(100))


def test_a_backlog_drains_at_its_rate_behind_the_newest_window():
    world = World(rate=2048)
    world.collector_up = False
    world.add(*map(window, range(1000)))
    assert world.publisher.backlog()[0] == 999
    world.collector_up = True
    world.run(10)
    assert world.uploads[0][1] == 999
    world.add(window(1000))
    world.run(0.3)
    assert 1000 in world.numbers()
    world.drain()
    backlog = [(at, size) for at, number, size in world.uploads if number < 999]
    seconds = backlog[-1][0] - backlog[0][0]
    assert sum(size for _, size in backlog) / seconds == pytest.approx(2048, rel=0.05)
    assert world.numbers() == list(range(1001))


def test_a_refusal_is_final_and_a_deferral_is_not():
    world = World()
    world.verdicts = {1: "refused", 2: "later"}
    world.add(*map(window, range(30)))
    world.run(100)
    assert world.numbers() == [0, *range(3, 30)]
    assert [number for _, number, _ in world.uploads].count(2) <= 6
    del world.verdicts[2]
    world.drain()
    assert world.numbers() == [0, *range(2, 30)]
    assert [number for _, number, _ in world.uploads].count(1) == world.spool.refused == 1


@pytest.mark.parametrize("hangs_up", [False, True])
def test_an_oversized_snapshot_blocks_nothing_and_arrives_thinned(hangs_up):
    world = World()
    world.size_limit, world.hangs_up = 15_000, hangs_up
    world.add(window(0, noise=4000), *map(window, range(1, 20)))
    world.run(3)
    assert world.numbers() == list(range(1, 20))
    world.drain()
    uploads = len(world.uploads)
    world.add(window(20, noise=4000))
    world.drain()
    assert len(world.uploads) == uploads + 1, "the limit is remembered"
    large = [each for each in world.stored.values() if each.first in (0, 20)]
    assert [(each.summary.packets, "thinned" in each.notes[0]) for each in large] == [
        (4001, True)
    ] * 2


def test_equal_payloads_are_each_repeated_until_answered():
    world = World(rate=None)
    world.lose_acks = True
    world.add(window(0), window(0))
    world.run(1)
    assert not world.publisher.uploading
    world.lose_acks = False
    world.drain()
    assert world.numbers() == [0]


def test_lost_answers_are_not_taken_for_a_size_limit():
    world = World()
    world.lose_acks = True
    world.add(window(0, noise=4000))
    world.run(60)
    world.lose_acks = False
    world.drain()
    world.add(window(1, noise=4000))
    world.drain()
    assert world.numbers() == [0, 1]


@pytest.mark.parametrize("seed", range(6))
def test_every_window_counts_once_through_any_mix_of_faults(tmp_path, seed):
    world = World(tmp_path, capacity=256 << 10, seed=seed)
    world.loss, world.repeats, world.spread = 0.3, 0.3, 5
    rng, run = random.Random(seed), 0
    for number in range(200):
        world.add(window(number, stream=f"{run:032x}"))
        world.run(rng.choice([0, 0.1, 1, 5]))
        world.collector_up = number % 100 < 25 or rng.random() < 0.02
        if rng.random() < 0.05:
            world.reconnect()
        if rng.random() < 0.02:
            world.restart()
            run += 1
    world.collector_up = True
    world.drain(limit=3000)
    assert world.numbers() == list(range(200))
    assert any(first < last for _, first, last in world.stored), "the spool never filled"
