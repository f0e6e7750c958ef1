import pytest

from collector.store.store import open_store
from collector.web.settings import HttpSettings
from sketchtap_common.errors import UsageError
from tests.support.web import serving

PRIVATE = [
    "/api/v1/query?q=packets",
    "/api/v1/agents",
    "/api/v1/alerts",
    "/api/v1/openapi.json",
    "/metrics",
]
OPEN = ["/", "/healthz", "/static/main.js"]


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.delenv("SKETCHTAP_HTTP_TOKEN", raising=False)
    with open_store(tmp_path / "db") as store:
        yield store


@pytest.mark.parametrize("listen", ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "localhost.test:80"])
def test_an_address_beyond_loopback_needs_a_token(listen, monkeypatch):
    monkeypatch.delenv("SKETCHTAP_HTTP_TOKEN", raising=False)
    with pytest.raises(UsageError, match="needs a token"):
        HttpSettings(listen).token()
    monkeypatch.setenv("SKETCHTAP_HTTP_TOKEN", "sesame")
    assert HttpSettings(listen).token() == "sesame"


@pytest.mark.parametrize("listen", ["8470", ":8470", "::1:8470", "a:99999", "http://a:1", "a:b"])
def test_a_bad_address_is_explained(listen):
    with pytest.raises(UsageError, match="write HOST:PORT"):
        HttpSettings(listen)


@pytest.mark.parametrize("content", ["", " \n", "sésame", "a\tb"])
def test_a_token_that_cannot_be_used_is_refused(tmp_path, content):
    (tmp_path / "token").write_text(content)
    with pytest.raises(UsageError, match="token"):
        HttpSettings(token_file=tmp_path / "token").token()


def test_with_a_token_all_data_needs_it(store, tmp_path):
    (tmp_path / "token").write_text("sesame\r\n", encoding="utf-16")
    with serving(store, token_file=tmp_path / "token") as http:
        for path in PRIVATE:
            for wrong in (b"", b"Bearer", b"Bearer sesam", b"Basic sesame", b"Bearer \xff"):
                response = http.get(path, headers={"Authorization": wrong})
                assert response.status_code == 401
                assert "token" in response.json()["error"]
            right = {"Authorization": "bearer sesame", "Host": "monitor.example"}
            assert http.get(path, headers=right).status_code == 200
        assert [http.get(path).status_code for path in OPEN] == [200] * len(OPEN)
        assert http.get("/static/%2e%2e/api/v1/agents").status_code == 404


def test_without_a_token_only_loopback_names_are_served(store):
    with serving(store, listen="localhost:0") as http:
        for host in ("localhost:1", "LOCALHOST", "127.0.0.1:8470", "127.8.8.8", "[::1]:8470"):
            assert http.get("/api/v1/agents", headers={"Host": host}).status_code == 200
        for host in ("rebound.example", "127.0.0.1.example:80", "a@localhost", "[", ""):
            for path in PRIVATE + OPEN:
                assert http.get(path, headers={"Host": host}).status_code == 403


def test_another_site_cannot_run_queries_but_can_link_to_the_dashboard(store):
    with serving(store) as http:
        foreign = {"Sec-Fetch-Site": "cross-site"}
        assert http.get(PRIVATE[0], headers=foreign).status_code == 403
        page = http.get("/", headers=foreign)
        assert page.status_code == 200
        assert "default-src 'none'" in page.headers["content-security-policy"]
        assert "unsafe" not in page.headers["content-security-policy"]
        assert http.get(PRIVATE[0]).headers["cache-control"] == "no-store"
