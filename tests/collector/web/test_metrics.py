import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from collector.alerts.engine import Alerts
from collector.alerts.settings import SavedQuery
from collector.store.results import StoreUnavailable
from collector.store.store import open_store
from collector.web import metrics
from sketchtap_common.times import now_ms
from tests.support.needs import need_program
from tests.support.traffic import header
from tests.support.web import Broker, at, hear, put, serving

RULES = [
    SavedQuery("ports", "packets by dport top 2", above=4),
    SavedQuery("links", "bytes by iface top 5"),
    SavedQuery("silent", silent=300),
]
ODD = 'e"} 1\nfake_metric{a="\\\x1b'


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "db") as store:
        put(store, 0, {header(dport=port): port for port in (1, 3, 5)}, counters={"dropped": 4})
        put(store, 2, [], counters={"dropped": 1, "truncated": 2, "malformed": 3})
        put(store, 2, [header()], agent="odd", iface=ODD)
        hear(store, "gw-1", now_ms(), skew_ms=-2500, backlog=6)
        Alerts(RULES, store, Broker()).evaluate(at(3))
        yield store


def scrape(http):
    return {
        (sample.name.removeprefix("sketchtap_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(http.get("/metrics").text)
        for sample in family.samples
    }


def test_the_page_has_health_and_saved_queries(store):
    with serving(store, RULES) as http:
        http.get("/api/v1/query?q=packets")
        http.get("/api/v1/query?q=pakets")
        values = scrape(http)
    expected = {
        ("store_up",): 1,
        ("ingest_messages_total", "stored"): 7,
        ("http_queries_total", "200"): 1,
        ("http_queries_total", "400"): 1,
        ("agent_up", "gw-1"): 1,
        ("agent_clock_skew_seconds", "gw-1"): -2.5,
        ("agent_backlog_snapshots", "gw-1"): 6,
        ("interface_packets_total", "gw-1", "eth0"): 9,
        ("interface_gap_seconds", "gw-1", "eth0"): 60,
        ("interface_faults_total", "gw-1", "eth0", "dropped"): 5,
        ("interface_faults_total", "gw-1", "eth0", "undecoded"): 5,
        ("saved_estimate", "ports", "dport = 5"): 5,
        ("saved_low", "ports", "dport = 3"): 3,
        ("saved_complete", "ports"): 0,
        ("alerts_firing", "ports"): 1,
        ("alerts_firing", "silent"): 0,
    }
    assert {key: values.get(key) for key in expected} == expected
    assert ("saved_estimate", "ports", "dport = 1") not in values
    assert ("agent_up", "odd") not in values
    assert not any(name == "fake_metric" or "\x1b" in "".join(rest) for name, *rest in values)


def test_promtool_accepts_the_page(store):
    with serving(store, RULES) as http:
        page = http.get("/metrics").content
    checked = subprocess.run(
        [need_program("promtool"), "check", "metrics"], input=page, capture_output=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")


def test_labels_are_bounded_and_the_freshest_stay(store, monkeypatch):
    monkeypatch.setattr(metrics, "MAX_AGENTS", 1)
    for number in range(metrics.MAX_INTERFACES + 3):
        put(store, 3 + number, [], iface=f"veth{number}", stream=f"{number + 1:032x}")
    with serving(store) as http:
        values = scrape(http)
    exported = {key[1:] for key in values if key[0] == "interface_packets_total"}
    assert exported == {("gw-1", f"veth{n + 3}") for n in range(metrics.MAX_INTERFACES)}
    assert values["agents",] == 2


def test_the_page_is_served_while_the_store_is_down(store, monkeypatch):
    def down():
        raise StoreUnavailable("the server is down")

    monkeypatch.setattr(store, "origins", down)
    with serving(store, RULES) as http:
        values = scrape(http)
    assert (values["store_up",], values["ingest_messages_total", "stored"]) == (0, 7)
    assert ("agents",) not in values
