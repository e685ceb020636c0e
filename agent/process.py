"""The agent process: the datastore, the models with their links, and the gRPC server."""

import asyncio
import gc
import logging
import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # before gRPC loads: its own log lines would break our format

from agent.core import Core
from agent.datastore.datastore import Datastore
from agent.datastore.store import StoreError
from agent.errors import DataError
from agent.gnmi.security.guard import Security
from agent.gnmi.server import make_server
from agent.models import MODELS
from agent.models.base import Model
from agent.schema.loader import SchemaError, load_schema
from ipc.process import FatalError, ready
from ipc.settings import Role, Settings

log = logging.getLogger(__name__)

_SEED_WAIT_SECONDS = 30
_STATE_WAIT_SECONDS = 3


async def main(settings: Settings) -> None:
    """Run the agent until it is cancelled."""
    security = Security(settings)
    try:
        datastore = await asyncio.to_thread(lambda: Datastore(load_schema(), Path(settings.state_dir)))
        await datastore.start()
    except (SchemaError, StoreError) as error:
        raise FatalError(str(error)) from None
    try:
        await _serve(Core(settings, datastore, model_classes()), security)
    finally:
        await datastore.close()


def model_classes() -> list[type[Model]]:
    names = (entry.partition(":") for entry in MODELS)
    return [getattr(import_module(f"agent.models.{module}"), name) for module, _, name in names]


async def _serve(core: Core, security: Security) -> None:
    """Start the links and the models, and then the gRPC server."""
    server = await make_server(core, security)
    security.bind(server)
    core.start()
    gc.freeze()  # the schema is many objects that live for ever
    try:
        async with asyncio.TaskGroup() as tasks:
            for link in core.links.values():
                tasks.create_task(link.run(core.settings.run_dir))
            for model in core.models:
                tasks.create_task(model.run())
            if core.settings.config:
                await _seed(core, Path(core.settings.config))
            # After a restart, a client must not be told that there are no peers just because we have not heard yet.
            await _wait_for_state(core, [role for role in core.links if role is not Role.OAM], _STATE_WAIT_SECONDS)
            await server.start()
            ready()
            await asyncio.Future()
    finally:
        await server.stop(None)


async def _seed(core: Core, file: Path) -> None:
    """Commit a configuration file, if nothing is stored yet."""
    if core.datastore.last_commit_id:
        log.info("using the stored configuration; %s only seeds an empty store", file)
        return
    from agent.datastore import files  # only now, since it brings YAML

    # What the configuration implies, and whether it can take effect, depend on the host.
    await _wait_for_state(core, [Role.FORWARDING], _SEED_WAIT_SECONDS)
    try:
        with files.reading(file) as document:
            await core.datastore.seed(document)
    except DataError as error:
        raise FatalError(str(error)) from None
    log.info("seeded the configuration from %s", file)


async def _wait_for_state(core: Core, roles: list[Role], seconds: float) -> None:
    """Wait, for at most `seconds`, until these processes have sent their tables."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            for role in roles:
                if role in core.links:
                    await core.links[role].wait_synced()
