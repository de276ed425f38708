"""The key that an imported table gets, and the way out when it stops being one."""

import pytest

import pbranch
from tests.helpers import sql
from tests.migrating import load


@pytest.fixture
def main():
    return pbranch.open()["main"]


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("name,n / a,1 / b,1", "name"),
        ("city,n / Oslo,1 / Oslo,2", None),
        ("city,n / Oslo,1 / ,2", None),
        ("n,v / 1,a / 1.0,b", None),
        ("t_id,v / 1,a / 1,b", None),
        ("city,ISO Code,n / Oslo,a,1 / Oslo,b,2", "ISO Code"),
        ("city,shopId,userId / Oslo,1,1 / Oslo,1,2", "userId"),
        ("city,shopId,userId / Oslo,1,1 / Oslo,2,2", None),
        ("city,paid / Oslo,1 / Oslo,2", None),
    ],
)
def test_a_new_table_takes_a_plain_key_or_none(main, text, key):
    notices = " ".join(load(main, text).notices)
    assert (f"using {key!r} as the key" if key else "using no key") in notices
    assert sql(main, "SELECT name FROM pragma_table_info('t') WHERE pk") == [(key,)] * bool(key)
    assert len(main["t"]) == 2
    assert not load(main, text, replace=True).counts


@pytest.mark.parametrize("newer", ["city,n / Oslo,1 / Oslo,2", "city,n / Oslo,1 / ,2"])
@pytest.mark.parametrize("way_out", [{"key": "n"}, {"no_key": True}])
def test_a_key_that_stops_being_one(main, newer, way_out):
    load(main, "city,n / Oslo,1 / Rome,2")
    with pytest.raises(pbranch.InputError, match=r"line 3.*--replace.*--key.*--no-key"):
        load(main, newer)
    with pytest.raises(pbranch.InputError, match=r"line 3.*--key.*unique: 'n'.*--no-key"):
        load(main, newer, replace=True)
    load(main, newer, replace=True, **way_out)
    assert len(main["t"]) == 2


def test_a_newer_file_without_the_key_column(main):
    load(main, "id,city / 1,Oslo / 2,Oslo")
    load(main, "city / Oslo / Oslo", replace=True)
    assert list(main["t"].values()) == [{"city": "Oslo"}] * 2
