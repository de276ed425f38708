"""SQLAlchemy on a branch, as the manual sets it up."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import sqlalchemy
from sqlalchemy.orm import Session

MANUAL = (Path(__file__).parents[2] / "docs" / "sql.md").read_text()


def manuals_engine(db):
    recipe = re.search(r">>> engine = (.*?)\n>>>", MANUAL, re.DOTALL)[1].replace("\n...", "\n")
    return eval(recipe, {"sqlalchemy": sqlalchemy, "db": db})


def test_a_branch_without_tables(db):
    assert not db["main"]
    for engine in (
        manuals_engine(db),
        sqlalchemy.create_engine("sqlite://", creator=db["main"].connect),
    ):
        assert sqlalchemy.inspect(engine).get_table_names() == []


def test_each_session_has_its_own_transaction(db, users):
    engine = manuals_engine(db)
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
