"""Transactions and lookup by value, through the key-value store."""

import tracemalloc

import pbranch
from benchmarks.measuring import MILLION, taking_turns, timed


def store_of(size):
    db = pbranch.open()
    store = pbranch.KeyValueStore(db)
    db["main"]["kv"].put_many((f"k{n}", {"value": f"v{n}"}) for n in range(size))
    return store


def test_stores(report):
    large, middle, small = map(store_of, (MILLION, 10_000, 1000))
    times = taking_turns(large.begin, small.begin, 5001)
    report("BEGIN, 1,000,000 keys", *times, "1,000 keys", 1.2)
    for name, store in (("1,000,000", large), ("1,000", small)):
        store.commit()
        tracemalloc.start()
        for _ in range(1000):
            store.begin()
        used = tracemalloc.get_traced_memory()[0] / 1000
        tracemalloc.stop()
        store.commit()
        report(f"memory of a BEGIN, {name} keys", used, 1000, "limit", 1, "bytes")

    def nest(store):
        for depth in range(100_000):
            store.begin()
            store["k1"] = str(depth)
        for _ in range(100_000):
            store.rollback()
        assert (store["k1"], store.depth) == ("v1", 0)

    times = [timed(nest, store)[0] for store in (large, small)]
    report("100,000 nested BEGIN, SET, ROLLBACK, 1,000,000 keys", *times, "1,000 keys")

    def lookups(store):
        values = (f"v{n * 7919 % len(store)}" for n in range(MILLION))
        assert store.find("v7") == ["k7"]
        return lambda: [store.find(next(values))[0] for _ in range(100)]

    times = taking_turns(lookups(large), lookups(middle), 201)
    report("warm EQUALTO, 1,000,000 keys", *(time / 100 for time in times), "10,000 keys", 2)
