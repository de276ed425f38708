"""What pull and undo say about a remote."""

import json

import pytest


@pytest.fixture
def pair(cli, tmp_path):
    (tmp_path / "t.csv").write_text("id\n1\n")
    cli("import a.db t.csv")
    cli("remote a.db origin shared/")
    cli("push a.db")
    cli("clone shared/ b.db")
    cli("a.db", "INSERT INTO t VALUES (2)")
    cli("push a.db")


def test_json_tells_a_fast_forward_from_a_merge(cli, pair):
    def forwarded():
        return json.loads(cli("pull b.db --format json").out)["fast_forwarded"]

    assert (forwarded(), forwarded()) == (True, False)
    cli("undo b.db")
    cli("b.db", "INSERT INTO t VALUES (3)")
    assert forwarded() is False


def test_undo_after_a_push_says_that_the_remote_keeps_it(cli, pair):
    assert "origin/main still has what was undone" in cli("undo a.db").err
    cli("fetch b.db")
    cli("b.db", "INSERT INTO t VALUES (3)")
    assert cli("undo b.db").err == ""
