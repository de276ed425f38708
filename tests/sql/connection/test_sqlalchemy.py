"""SQLAlchemy's SQLite dialect on a branch, through a `creator`."""

from concurrent.futures import ThreadPoolExecutor

import sqlalchemy
from sqlalchemy.orm import Session


def pooled_engine(db):
    return sqlalchemy.create_engine(
        "sqlite://",
        creator=lambda: db["main"].connect(check_same_thread=False),
        poolclass=sqlalchemy.QueuePool,
    )


def test_a_branch_without_tables(db):
    assert not db["main"]
    for engine in (
        pooled_engine(db),
        sqlalchemy.create_engine("sqlite://", creator=db["main"].connect),
    ):
        assert sqlalchemy.inspect(engine).get_table_names() == []


def test_each_session_has_its_own_transaction(db, users):
    engine = pooled_engine(db)
    with Session(engine) as a, Session(engine) as b:
        a.execute(sqlalchemy.text("INSERT INTO users (id) VALUES (3)"))
        b.execute(sqlalchemy.text("INSERT INTO users (id) VALUES (4)"))
        b.commit()
        a.rollback()
    assert list(users) == [1, 2, 4]
    with ThreadPoolExecutor(1) as elsewhere:
        assert elsewhere.submit(lambda: sqlalchemy.inspect(engine).get_table_names()).result() == [
            "users"
        ]
