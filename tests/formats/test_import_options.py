import io

import pytest

import pbranch


@pytest.mark.parametrize(
    ("rename", "message"),
    [
        (["a=b"], "must map old column names"),
        ({"": "b"}, "column"),
        ({"a": None}, "column"),
        ({"a": "b", "A": "c"}, "'A' is renamed twice"),
        ({"a": "c", "b": "C"}, "'C' is the new name of two columns"),
    ],
)
def test_renames_that_cannot_be_meant_are_refused(rename, message):
    with pbranch.open() as db, pytest.raises(pbranch.InputError, match=message):
        db["main"].import_file(io.BytesIO(b"id,c\n1,x\n"), table="t", rename=rename)
