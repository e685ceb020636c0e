"""The checks of a Set, for commands that have no router to ask."""

import asyncio
import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from agent.core import Core
from agent.datastore.datastore import Datastore
from agent.datastore.derived import Version
from agent.models.routing.forwarding import Forwarding
from agent.process import model_classes
from agent.schema.loader import load_schema
from forwarding.api import Capabilities
from forwarding.dataplane import Dataplane
from ipc.settings import Settings


@contextlib.contextmanager
def model_checks() -> Iterator[Callable[[Version, Version], None]]:
    """Yield a function that runs the models' checks on a change of configuration.

    The models belong to an agent whose links never connect. They refuse only what no data plane supports.
    """
    with tempfile.TemporaryDirectory() as directory:
        datastore = Datastore(load_schema(), Path(directory))
        try:
            core = Core(Settings(state_dir=directory), datastore, model_classes())
            limits = Dataplane.max_paths, Dataplane.max_labels, Dataplane.last_in_label
            core.model(Forwarding).capabilities = Capabilities("most capable", frozenset(), *limits)

            def check(old: Version, new: Version) -> None:
                for hook in (*datastore.checks_in_thread, *datastore.checks):
                    hook(old, new)

            yield check
        finally:
            asyncio.run(datastore.close())
