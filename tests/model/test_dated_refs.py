"""Refs by date."""

import time
from datetime import datetime

import pytest

import pbranch


@pytest.fixture
def dated(monkeypatch):
    def at(when):
        stamp = int(datetime.fromisoformat(when).timestamp() * 10**9)
        monkeypatch.setattr(time, "time_ns", lambda: stamp)

    at("2020-01-01")
    db = pbranch.open()
    for when in ("2020-03-01 09:00", "2020-03-01 17:30:20", "2020-03-02 00:00"):
        at(when)
        db["main"].commit(when)
    return db


@pytest.mark.parametrize(
    ("ref", "message"),
    [
        ("main@{2020-03-01}", "2020-03-01 17:30:20"),
        ("main@{2020-03-01 17:30}", "2020-03-01 17:30:20"),
        ("main@{2020-03-01T17:30:19}", "2020-03-01 09:00"),
        ("main@{2020-03-01}~1", "2020-03-01 09:00"),
        ("main@{2020-02-01T00:00Z}", "Create the database"),
        ("main@{yesterday}", "2020-03-02 00:00"),
        ("main@{3 days ago}", "2020-03-02 00:00"),
    ],
)
def test_a_branch_as_of_a_time(dated, ref, message):
    assert dated.at(ref).head.message == message


@pytest.mark.parametrize(
    ("ref", "cause"),
    [
        ("main@{2019-01-01}", "starts later"),
        ("main@{01/02/2020}", "not a time"),
        ("main@{1}", "not a time"),
        ("main@{9999-12-31}", "not a time"),
        ("main@{2020-03-01", "write a time"),
        ("mian@{2020-03-01}", "did you mean"),
    ],
)
def test_a_bad_time_is_explained(dated, ref, cause):
    with pytest.raises(pbranch.Error, match=cause):
        dated.at(ref)
