"""Migrations that do more than copy: they compute columns, change cells or alter keys."""

import pytest

import pbranch
from tests.helpers import sql
from tests.identity.test_column_identity import KEY, merged
from tests.migrating import RECIPES, rebuild

PRICES = f"CREATE TABLE t ({KEY} price, off); INSERT INTO t VALUES (1, 10, 0), (2, 20, 0), (3, 30, 0), (4, 40, 5)"
MANY = f"CREATE TABLE t ({KEY} price, off); WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 1100) INSERT INTO t SELECT i, i * 3, i > 1090 FROM n"
KEYLESS = "CREATE TABLE t (a TEXT, n INT); INSERT INTO t VALUES ('x', 1), ('y', NULL)"


@pytest.mark.parametrize("start", [PRICES, MANY], ids=["few", "many"])
def test_a_computed_column_is_not_the_one_it_mostly_equals(start):
    migration = rebuild(f"{KEY} off, net", "id, off, net", "id, off, price - off")
    with pytest.raises(pbranch.MergeConflict, match="dropped column 'price'"):
        merged(start, migration, "INSERT INTO t VALUES (5000, 50, 7)")


def test_an_exact_copy_beats_a_column_that_is_much_like_it():
    start = MANY.replace("i > 1090", "i * 3 + (i = 5)")
    main = merged(
        start, rebuild(f"{KEY} c", "id, c", "id, price"), "UPDATE t SET price = 0 WHERE id = 1"
    )
    assert main["t"][1] == {"c": 0}


@pytest.mark.parametrize("recipe", RECIPES)
def test_columns_that_trade_values_keep_their_names(recipe):
    migration = rebuild(f"{KEY} price, off", "id, price, off", "id, off, price", recipe)
    main = merged(PRICES, migration, "INSERT INTO t VALUES (5, 50, 7)")
    assert main["t"][5] == {"price": 50, "off": 7}


@pytest.mark.parametrize("turn", [1, -1])
def test_a_delete_is_not_lost_with_part_of_its_key(turn):
    start = "CREATE TABLE t (k TEXT PRIMARY KEY, n); INSERT INTO t VALUES ('1', 1), ('02', 2)"
    retype, delete = rebuild("k INTEGER PRIMARY KEY, n", "k, n"), "DELETE FROM t WHERE k = '02';"
    with pytest.raises(pbranch.MergeConflict, match="keys differ"):
        merged(start, *(retype, delete)[::turn])
    assert list(merged(start, *(delete + retype, delete)[::turn])["t"]) == [1]


@pytest.mark.parametrize("recipe", RECIPES)
def test_rows_without_a_key_stay_themselves_when_a_migration_changes_cells(recipe):
    filled = rebuild("a TEXT, n INT NOT NULL", "a, n", "a, coalesce(n, 0)", recipe)
    assert sql(merged(KEYLESS, filled, filled), "SELECT * FROM t") == [("x", 1), ("y", 0)]
    with pytest.raises(pbranch.MergeConflict, match="they deleted it"):
        merged(KEYLESS, filled, "DELETE FROM t WHERE a = 'y'")


def test_rows_that_nothing_tells_apart_are_not_paired_by_their_order():
    start = "CREATE TABLE t (a TEXT, n INT); INSERT INTO t VALUES ('x', 0), ('y', 0)"
    turned = rebuild("a TEXT NOT NULL, n INT", "a, n", "upper(a), n").replace(
        "FROM t;", "FROM t ORDER BY a DESC;"
    )
    with pytest.raises(pbranch.MergeConflict, match="we deleted the row"):
        merged(start, turned, "UPDATE t SET n = 1 WHERE a = 'x'")
