"""Outlines of the schema, the modules, the commands and the messages of whichever lsrd is imported."""

import hashlib

import typer

from agent.schema.loader import load_schema, module_directories


def _facts(**facts):
    return {name: fact for name, fact in facts.items() if fact is not None and fact not in ("", [])}


def modules():
    """The revision and a digest of each module of our own. The others carry their publishers' revisions."""
    revisions = {name: module.revision for name, module in load_schema().modules.items()}
    return {
        file.stem: {"revision": revisions[file.stem], "sha256": hashlib.sha256(file.read_bytes()).hexdigest()}
        for file in sorted(module_directories()[0].glob("lsrd-*.yang"))
    }


def schema():
    return _schema_node(load_schema().root)


def _schema_node(node):
    children = node.children | node.operations
    written_by_clients = node.config or any(each.kind == "input" for each in node.lineage)
    parts = [*node.children.values(), *node.choices] if written_by_clients else []
    return _facts(
        kind=" ".join(["config"] * node.config + ["presence"] * node.presence + [str(node.kind)]),
        keys=" ".join(key.name for key in node.keys),
        types=_union_members(node.type.spec) if node.is_leaf else None,
        default=" ".join(node.spec.defaults),
        requires=[part.name for part in parts if part.mandatory and not part.cases],
    ) | {f"/{name}": _schema_node(child) for name, child in children.items()}


def _union_members(spec):
    if spec.members:
        return [each for member in spec.members for each in _union_members(member)]
    patterns = [written for written, *_ in spec.patterns]
    limits = {"ranges": spec.ranges, "lengths": spec.lengths, "digits": spec.fraction_digits or None}
    return [_facts(base=spec.base, names=spec.names, patterns=patterns, **limits)]


def commands():
    from agent.cli import main

    return _command(typer.main.get_command(main.build(main.COMMANDS)))


def _command(command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    named = {f"argument {number}": each for number, each in enumerate(arguments, 1)}
    named |= {
        flag: each for each in command.params if each not in arguments for flag in each.opts + each.secondary_opts
    }
    return (
        _facts(requires=[name for name, each in named.items() if each.required])
        | {f"/{name}": _option(each) for name, each in named.items()}
        | {f"/{name}": _command(each) for name, each in getattr(command, "commands", {}).items()}
    )


def _option(option):
    low, high, choices = (getattr(option.type, name, None) for name in ("min", "max", "choices"))
    return _facts(
        takes="nothing" if getattr(option, "is_flag", False) else "a value",
        repeats=option.multiple or None,
        default=None if option.default is None or option.default is False else str(option.default),
        variable=option.envvar,
        choices=choices and list(choices),
        ranges=None if low is high is None else [[low or 0, float("inf") if high is None else high]],
    )


def protobuf():
    """The methods of the gRPC services, and the number and type of each field of their messages."""
    from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2, lsrd_pb2

    outline = {}
    for file in (module.DESCRIPTOR for module in (gnmi_pb2, gnmi_ext_pb2, lsrd_pb2)):
        for message in file.message_types_by_name.values():
            outline[f"/{message.full_name}"] = {"fields": [f"{f.name} {f.number} {f.type}" for f in message.fields]}
        for method in (method for service in file.services_by_name.values() for method in service.methods):
            outline[f"/{method.full_name}"] = {"takes": method.input_type.name, "gives": method.output_type.name}
    return outline


def json_value(*values):
    """The members and JSON types that occur in these values. The items of an array are its child "/[]"."""
    values = [value for value in values if value is not None]
    if not values:
        return {}
    if isinstance(values[0], dict):
        names = dict.fromkeys(name for value in values for name in value)
        return {"json": "object"} | {f"/{name}": json_value(*(each.get(name) for each in values)) for name in names}
    if isinstance(values[0], list):
        objects = [item for value in values for item in value if isinstance(item, dict)]
        return {"json": "array"} | ({"/[]": json_value(*objects)} if objects else {})
    return {"json": {bool: "boolean", str: "string"}.get(type(values[0]), "number")}
