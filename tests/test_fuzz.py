"""The fuzz targets on their seeds, on seeded mutations of them, and on what fuzzing has found."""

import random

import pytest

from tests import fuzz

FOUND = {
    fuzz.protocol: [],
    fuzz.csv: [
        b'sep=,\na,"b;c"\n1,"2;3"\n',
        b"i\0;\0;\0\n\0\n\0\0\0;\0",
        b";sep=[",
        b"\xfeu0\nu0\0003\0",
    ],  # exports that read two ways
    fuzz.node: [b"I\x93\x05\x06\x92\x40\x06"],  # a frame that is not aligned
}


@pytest.mark.parametrize("target", FOUND, ids=lambda target: target.__name__)
def test_only_our_own_errors_come_out(target):
    rng, seeds = random.Random(1), fuzz.seeds(target)
    for data in seeds + FOUND[target]:
        target(data)
    for _ in range(500):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 2)] = rng.choice([rng.randbytes(1), data[at // 2 :][:2]])
        target(bytes(data))
