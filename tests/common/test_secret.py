import pytest

from sketchtap_common.errors import UsageError
from sketchtap_common.secret import hide_passwords, read_secret


def test_a_file_wins_over_the_environment_which_wins_over_a_credential(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert read_secret("some-key") is None
    (tmp_path / "some-key").write_text("\n")
    assert read_secret("some-key") is None
    (tmp_path / "some-key").write_text("credential\n")
    assert read_secret("some-key") == "credential"
    monkeypatch.setenv("SKETCHTAP_SOME_KEY", "variable")
    assert read_secret("some-key") == "variable"
    (tmp_path / "file").write_bytes("from a file \r\n".encode("utf-16"))
    assert read_secret("some-key", tmp_path / "file") == "from a file "


@pytest.mark.parametrize("content", [None, "", "hunter2\nhunter3\n"])
def test_a_bad_file_is_an_error_that_does_not_show_it(tmp_path, content):
    path = tmp_path / "key"
    if content is not None:
        path.write_text(content)
    with pytest.raises(UsageError, match="some-key") as caught:
        read_secret("some-key", path)
    assert str(path) in str(caught.value)
    assert "hunter" not in str(caught.value)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("postgresql://tap:hunter2@db:5432/tap", "postgresql://tap:***@db:5432/tap"),
        ("postgresql://tap:hu@n/t:er@db/tap", "postgresql://tap:***@db/tap"),
        ("postgresql://db/tap?password=hunter2&a=b", "postgresql://db/tap?password=***&a=b"),
        ("host=db password='hunter 2' user=tap", "host=db password=*** user=tap"),
        ("postgresql://tap@db:5432/tap", "postgresql://tap@db:5432/tap"),
        ("mqtt://broker:1883", "mqtt://broker:1883"),
    ],
)
def test_passwords_are_hidden(given, shown):
    assert hide_passwords(given) == shown
