"""The protocol's commands at two sizes, under pytest-benchmark."""

import random
from itertools import count

import pytest

import pbranch
from benchmarks.measuring import MILLION, taking_turns
from pbranch.frontends.protocol.branches import BranchProtocol


@pytest.fixture(params=[10_000, MILLION])
def size(request):
    return request.param


@pytest.fixture
def send(file_of, size):
    shell = BranchProtocol(pbranch.open(file_of(size)))
    yield lambda line: list(shell.replies([line]))
    shell.close()


def test_open(benchmark, file_of, size):
    path = file_of(size)
    benchmark(lambda: pbranch.open(path).close())


def test_put(benchmark, send, size):
    serial = count()
    assert benchmark(lambda: send(f"PUT main t {random.randrange(size)} n={next(serial)}")) == [
        "OK"
    ]


def test_get(benchmark, send, size):
    assert benchmark(lambda: send(f"GET main t {random.randrange(size)}"))[0].startswith("name=")


def test_branch(benchmark, send):
    serial = count()
    assert benchmark(lambda: send(f"BRANCH b{next(serial)} main")) == ["OK"]


def test_diff(benchmark, send):
    send("BRANCH b main")
    send("PUT b t 5000 n=-1")
    assert '"after":{"n":-1}' in benchmark(send, "DIFF main b")[0]


def test_merge(benchmark, send):
    serial = count()

    def diverge():
        n = next(serial)
        for line in (f"BRANCH b{n} main", f"PUT b{n} t {n} n=-1", f"PUT main t {n + 5000} n=-1"):
            send(line)
        return (f"MERGE b{n} main",), {}

    assert benchmark.pedantic(send, setup=diverge, rounds=200) == ["OK"]


def test_dump(benchmark, send, size):
    assert len(benchmark.pedantic(send, ("DUMP main",), rounds=3)) == size + 1


def test_cost_does_not_follow_size(file_of, report):
    serial = count()

    def session(size):
        path = file_of(size)

        def run():
            with pbranch.open(path) as db:
                n = next(serial)
                db.branch(f"b{n}")["t"].put(n * 7919 % size, {"n": -1 - n})
                db["main"]["t"].put((n * 7919 + size // 2) % size, {"n": -1 - n})
                assert len(db.diff("main", f"b{n}").modified) == 2
                db.merge(f"b{n}")

        return run

    large, small = taking_turns(session(MILLION), session(10_000), 31)
    report("open, branch, small diff and merge, close", large, small, "10,000 rows", 3)
