"""What a signal's handler raises during a write reaches the caller."""

import signal
from _thread import interrupt_main

import pytest

MANY = "INSERT INTO users (id) WITH RECURSIVE n (i) AS (SELECT 3 UNION ALL SELECT i + 1 FROM n LIMIT 100) SELECT i FROM n"


@pytest.mark.parametrize("isolation_level", [None, ""])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
def test_a_signal_in_the_middle_of_a_write(db, users, isolation_level, kind):
    def handler(*_):
        raise kind

    connection = db["main"].connect(isolation_level=isolation_level)
    connection.create_function("press_ctrl_c", 0, interrupt_main)  # only marks the signal as due
    previous = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(kind), connection:
            connection.execute(f"{MANY} WHERE i != 50 OR press_ctrl_c()")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert connection.execute("SELECT id FROM users").fetchall() == [(1,), (2,)]
    connection.executescript(MANY)
    assert len(users) == 102
