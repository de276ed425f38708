"""Short ways to import a table, and to rebuild one as migration tools do."""

import io

# The statements of Alembic's batch mode, as they fall into transactions under each of its
# settings, and the two other recipes that are in use.
_COPY = "INSERT INTO {new} ({names}) SELECT {values} FROM {old};"
_MAKE = "CREATE TABLE _tmp ({columns});"
_SWAP = _COPY.replace("{new}", "_tmp").replace("{old}", "t")
_SWAP += "DROP TABLE t; ALTER TABLE _tmp RENAME TO t;"
_ASIDE = "ALTER TABLE t RENAME TO _old; CREATE TABLE t ({columns});"
_ASIDE += _COPY.replace("{new}", "t").replace("{old}", "_old") + "DROP TABLE _old;"
RECIPES = {
    "one transaction": f"BEGIN; {_MAKE} {_SWAP} COMMIT",
    "created first": f"{_MAKE} BEGIN; {_SWAP} COMMIT",
    "autocommit": _MAKE + _SWAP,
    "set aside": _ASIDE,
    "set aside in one transaction": f"BEGIN; {_ASIDE} COMMIT",
}


def rebuild(columns, names, values=None, recipe="one transaction"):
    """A script that gives table t these columns, and fills those named with these values."""
    return RECIPES[recipe].format(columns=columns, names=names, values=values or names)


def load(branch, text, **options):
    """Import CSV, in which ` / ` ends a line, into table t."""
    content = text.replace(" / ", "\n") + "\n"
    return branch.import_file(io.BytesIO(content.encode()), table="t", **options)
