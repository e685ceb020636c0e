"""ietf-yang-library (RFC 8525): the modules, features and deviations that make up the schema."""

from collections.abc import Iterable
from typing import Any

from agent.datastore.codec import encode
from agent.models.base import Agent, Model, Tree
from agent.schema.nodes import Schema
from agent.schema.spec import Module

_NAME = "lsrd"
_DATASTORES = ("ietf-datastores:running", "ietf-datastores:operational")


class YangLibrary(Model):
    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        agent.view(("ietf-yang-library:yang-library",), lambda: yang_library(agent.schema))
        agent.view(("ietf-yang-library:modules-state",), lambda: modules_state(agent.schema))


def _entry(module: Module, extra: dict[str, Any]) -> Tree:
    present = {member: value for member, value in extra.items() if value}
    return {"name": module.name, "revision": module.revision, "namespace": module.namespace, **present}


def library_document(schema: Schema) -> Any:
    """Both forms of the library in RFC 7951 JSON, as Get returns them."""
    forms = {"yang-library": yang_library(schema), "modules-state": modules_state(schema)}
    return encode(schema.root, {f"ietf-yang-library:{name}": tree for name, tree in forms.items()})


def yang_library(schema: Schema) -> Tree:
    def entry(module: Module) -> Tree:
        submodules = {(name,): {"name": name, "revision": revision} for name, revision in module.submodules}
        return _entry(module, {"submodule": submodules, "feature": module.features, "deviation": module.deviations})

    modules = schema.modules.values()
    module_set = {
        "name": _NAME,
        "module": {(module.name,): entry(module) for module in modules if module.implemented},
        "import-only-module": {
            (module.name, module.revision): _entry(module, {}) for module in modules if not module.implemented
        },
    }
    return {
        "module-set": {(_NAME,): module_set},
        "schema": {(_NAME,): {"name": _NAME, "module-set": (_NAME,)}},
        "datastore": {(name,): {"name": name, "schema": _NAME} for name in _DATASTORES},
        "content-id": schema.content_id,
    }


def modules_state(schema: Schema) -> Tree:
    """The same in the form of RFC 7895, which is deprecated but is all that many tools read."""

    def by_name_and_revision(keys: Iterable[tuple[str, str]]) -> dict[tuple[str, str], Tree]:
        return {(name, revision): {"name": name, "revision": revision} for name, revision in keys}

    def entry(module: Module) -> Tree:
        deviations = [(name, schema.modules[name].revision) for name in module.deviations]
        extra = {
            "feature": module.features,
            "deviation": by_name_and_revision(deviations),
            "submodule": by_name_and_revision(module.submodules),
            "conformance-type": "implement" if module.implemented else "import",
        }
        return _entry(module, extra)

    return {
        "module-set-id": schema.content_id,
        "module": {(module.name, module.revision): entry(module) for module in schema.modules.values()},
    }
