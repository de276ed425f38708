"""The SQL of the shop's migrations. Each expects the ones above it to have run."""

ADD_COLUMN = """
ALTER TABLE orders ADD COLUMN coupon TEXT;
UPDATE orders SET coupon = 'WELCOME' WHERE id = 9;
"""

# SQLite cannot alter a column, so a migration tool copies the rows into a table of the new shape.
REBUILD = """
BEGIN;
CREATE TABLE reshaped (
    id INTEGER PRIMARY KEY, customer_id INTEGER NOT NULL REFERENCES customers (id),
    placed TEXT NOT NULL, status TEXT NOT NULL CHECK (status IN ('new', 'paid', 'sent')),
    total REAL NOT NULL, note TEXT, coupon TEXT, express INTEGER NOT NULL DEFAULT 0);
INSERT INTO reshaped (id, customer_id, placed, status, total, note, coupon, express)
    SELECT id, customer_id, placed, status, total, note, coupon, 0 FROM orders;
DROP TABLE orders;
ALTER TABLE reshaped RENAME TO orders;
CREATE INDEX orders_by_customer ON orders (customer_id);
COMMIT;
"""

DROP_COLUMN = "ALTER TABLE orders DROP COLUMN express"

ADD_INDEX = "CREATE INDEX orders_by_date ON orders (placed)"
