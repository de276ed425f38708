"""Ada removes a commit with a forced push. It must not come back by accident."""

import re
import shlex

import pytest

import pbranch
from tests.remotes.stores import add, keys, keys_at

REWRITTEN = "history of origin/main was rewritten"


@pytest.fixture
def ada(db, hub):
    db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    add(db, 1), add(db, 2)
    db.remote("origin", hub)
    db.push() if hub.endswith("/") else db.backup(hub)
    return db


def remove_last(db, then_add=()):
    db["main"].reset("main~1")
    for key in then_add:
        add(db, key)
    db.push(force=True)


def notices(action, *arguments, **options):
    heard = []
    action(*arguments, on_notice=heard.append, **options)
    return heard


def assert_refused(db, action):
    before = db["main"].head, keys(db)
    with pytest.raises(pbranch.InputError, match=f"{REWRITTEN}.*'Add 2'.*reset FILE origin/main"):
        action()
    assert (db["main"].head, keys(db)) == before


@pytest.mark.parametrize("added", [(), (3,)], ids=["rewound", "replaced"])
@pytest.mark.parametrize("steps", ["pull push", "push pull", "fetch pull", "fetch merge gc push"])
def test_the_removed_rows_stay_away(ada, lin, hub, tmp_path, added, steps):
    remove_last(ada, added)
    for step in steps.split():
        if step == "fetch":
            assert "To follow that" in notices(lin.fetch)[0]
        elif step == "merge":
            lin.merge("origin/main")
        elif step == "gc":
            lin.gc()
        else:
            assert_refused(lin, getattr(lin, step))
    assert_refused(lin, lambda: lin.pull(dry_run=True))
    assert keys_at(hub, tmp_path) == [1, *added]


def commands(message, start, end):
    return re.findall(r"`pbranch (.*?)`", message[message.index(start) :].partition(end)[0])


def test_the_advice_to_follow_keeps_ones_own_work(ada, lin, hub, tmp_path, cli):
    add(lin, 4), add(lin, 5), remove_last(ada, [3])
    file = shlex.quote(str(tmp_path / "lin.db"))
    message = cli(f"pull {file}", status=2).err
    reset, pick = (c.replace("FILE", file) for c in commands(message, "To follow", "Or to"))
    cli(reset)
    for id in re.search(r"your own: (.*?)\.", message)[1].split(", "):
        cli(pick.replace(" ID", f" {id}"))
    assert notices(lin.pull) == notices(lin.push) == []
    assert keys_at(hub, tmp_path) == [1, 3, 4, 5]


def test_the_advice_to_put_it_back(ada, lin, hub, tmp_path, cli):
    remove_last(ada, [3])
    file = shlex.quote(str(tmp_path / "lin.db"))
    for command in commands(cli(f"push {file}", status=2).err, "Or to", "\n"):
        done = cli(command.replace("FILE", file))
    assert "brought back" in done.err
    ada.pull(), add(lin, 4)
    assert notices(lin.pull) == notices(lin.push) == []
    assert (keys(ada), keys_at(hub, tmp_path)) == ([1, 2, 3], [1, 2, 3, 4])


def test_uncommitted_rows_are_named_and_left(ada, lin):
    lin["main"]["t"].put(9), remove_last(ada)
    assert "commit what is uncommitted, then" in notices(lin.fetch)[0]
    assert_refused(lin, lin.push)


def test_a_copy_without_the_commit_is_told_and_goes_on(ada, lin):
    add(ada, 3), ada.push(), lin.fetch(), remove_last(ada, [4])
    (notice,) = notices(lin.pull)
    assert REWRITTEN in notice and keys(lin) == [1, 2, 4]
    assert notices(lin.pull) == []


def test_undoing_the_reset_does_not_get_round_it(ada, lin):
    remove_last(ada), lin.fetch(), lin["main"].reset("origin/main"), lin.pull(), lin.undo()
    assert_refused(lin, lin.push)


def test_a_copy_that_never_saw_the_commit_there(ada, hub, path, tmp_path):
    with pbranch.clone(path, tmp_path / "kim.db") as kim:
        remove_last(ada)
        for key in (3, 4):  # later pushes, forced or not, do not hide it
            add(ada, key), ada.push(), remove_last(ada), add(ada, key), ada.push()
        kim.remote("origin", hub)
        assert_refused(kim, kim.pull)
        assert_refused(kim, kim.push)


def test_a_later_clone_that_gets_the_commit_from_a_colleague(ada, lin, hub, tmp_path):
    remove_last(ada)
    with pbranch.clone(hub, tmp_path / "kim.db") as kim:
        kim.pull(tmp_path / "lin.db")
        assert_refused(kim, kim.push)


def test_its_return_by_another_branch_is_announced(ada, lin):
    lin.branch("fix"), remove_last(ada), lin.fetch(), lin["main"].reset("origin/main")
    assert "brought back" in notices(lin.push, branch="fix")[0]
    ada.fetch(), ada.merge("origin/fix")
    assert "brought back" in notices(ada.push)[0]  # she removed it, so she may


@pytest.mark.parametrize("hub", ["hub.db"], indirect=True)
def test_a_reset_in_a_file_is_a_rewrite_too(lin, hub):
    with pbranch.open(hub) as there:
        there["main"].reset("main~1")
    assert_refused(lin, lin.pull)


def test_two_locations_without_a_name_are_not_one_history(ada, lin, hub, path):
    add(ada, 3), lin.pull(path)
    assert notices(lin.pull, path) == []
    lin.delete_remote("origin")
    assert notices(lin.pull, hub) == notices(lin.push, hub) == []
