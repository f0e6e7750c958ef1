"""The child process changes where a merge is made, and nothing else."""

from contextlib import closing

import pytest

from collector import columns
from collector.store import merger
from sketches._snapshot import DEFAULT_BUDGET, encode
from tests.support.stores import window


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(merger, "_WORTH_A_PROCESS", 0)
    with closing(merger.Merger()) as made:
        yield made


def test_the_merge_is_the_same_also_when_the_child_dies(eager, caplog):
    snapshots = [window(n, counters={"dropped": n}) for n in range(3)]
    expected = encode(columns.combine(snapshots, DEFAULT_BUDGET))
    for _ in range(2):
        assert eager.merge(snapshots, DEFAULT_BUDGET) == expected
    assert caplog.text == ""
    eager._child.kill()
    eager._child.wait()
    assert eager.merge(snapshots, DEFAULT_BUDGET) == expected
    assert "merging without it" in caplog.text


def test_a_fault_in_the_child_is_raised_here(eager):
    with pytest.raises(ValueError, match="seeds"):
        eager.merge([window(0), window(1, seed=1)], DEFAULT_BUDGET)


def test_the_child_ends_with_its_input_and_when_idle(eager, monkeypatch):
    eager.merge([window(0), window(1)], DEFAULT_BUDGET)
    child = eager._child
    eager.rest()
    child.stdin.close()  # as when the collector is killed
    assert child.wait(120) == 0
    monkeypatch.setattr(merger, "_IDLE_SECONDS", -1)
    eager.rest()
    assert eager._child is None
