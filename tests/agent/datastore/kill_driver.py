"""Commit in a child, SIGKILL it at a random moment, and look at the store. Usage: kill_driver.py DIRECTORY KILLS.

It is a program of its own because it forks, which spares each child the start of Python.
"""

import asyncio
import os
import random
import signal
import sys
import time
from pathlib import Path

from agent.datastore.datastore import Author, Datastore
from agent.schema.loader import load_schema
from tests.support.datastore import edit, json_at

SETS = "/routing-policy/defined-sets/neighbor-sets"


def content(number):
    """Three entries that all tell the commit they came from. The long names bring on snapshots and checkpoints."""
    return [{"name": f"{name * 1000}{number}"} for name in "abc"]


async def commit_for_ever(directory, pipe):
    """Write to the pipe the commit that was found, and then each one that is acknowledged."""
    datastore = Datastore(load_schema(), directory)
    while True:
        number = datastore.last_commit_id
        assert number == 0 or json_at(datastore.running.stored, SETS) == {"neighbor-set": content(number)}
        os.write(pipe, number.to_bytes(4))
        updates = [edit("update", f"{SETS}/neighbor-set", [entry]) for entry in content(number + 1)]
        await datastore.set([edit("delete", SETS), *updates], Author())


def run_and_kill(directory, seconds, *, once_busy):
    reader, writer = os.pipe()
    if (pid := os.fork()) == 0:
        asyncio.run(commit_for_ever(directory, writer))
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        said = pipe.read(8) if once_busy else b""
        time.sleep(seconds)
        os.kill(pid, signal.SIGKILL)
        said += pipe.read()
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL
    assert said or not once_busy, "the store is not whole"
    return [int.from_bytes(said[start : start + 4]) for start in range(0, len(said), 4)]


def main(directory, kills):
    load_schema()
    chance = random.Random(1)
    acknowledged = 0
    for kill in range(kills + 1):
        if numbers := run_and_kill(directory, chance.uniform(0, 0.015), once_busy=kill == kills or kill % 10):
            assert numbers[0] - acknowledged in (0, 1), f"{acknowledged} was acknowledged, but {numbers[0]} is stored"
            acknowledged = numbers[-1]
    print(acknowledged)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
