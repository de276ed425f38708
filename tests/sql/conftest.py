import pytest

from tests.helpers import sql
from tests.keeping import copies


@pytest.fixture
def kept(cache, db, filled):
    """A branch with 200 rows in `t`, and a copy of them at rest."""
    sql(
        db["main"],
        """CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, n INTEGER UNIQUE, pad TEXT);
        CREATE INDEX by_pad ON t (substr(pad, 1, 3));
        WITH RECURSIVE c(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM c WHERE i < 200)
        INSERT INTO t SELECT i, i, printf('%.300c', 'x') FROM c""",
    )
    assert len(copies()) == 1
    filled.clear()
    return db["main"]
