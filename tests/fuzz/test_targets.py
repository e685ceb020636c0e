import importlib
import random

import pytest

from tests.fuzz.__main__ import HERE, TARGETS


def mutants(seeds, count):
    chance = random.Random(0)
    for _ in range(count):
        data = bytearray(chance.choice(seeds))
        at = chance.randrange(len(data) + 1)
        data[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        yield bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_findings_and_their_mutants_raise_nothing_unexpected(name):
    module = importlib.import_module(f"tests.fuzz.{name}")
    inputs = [*module.SEEDS, *(path.read_bytes() for path in sorted(HERE.glob(f"findings/{name}.*")))]
    assert inputs
    for data in [*inputs, *mutants(inputs, 200)]:
        module.target(data)
