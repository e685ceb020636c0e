"""Outlines of the schema, the commands and the Python interface of whichever lsrd is imported."""

import ast
import dis
import enum
import importlib
import importlib.util
import inspect
import pkgutil

import typer

_PROMISED = (
    "agent.cli.main",
    "agent.datastore",
    "agent.gnmi.stubs",
    "agent.models.base",
    "forwarding.api",
    "forwarding.dataplane",
    "forwarding.oam.api",
    "ldp.api",
)
_PROMISED_WITH_SUBMODULES = ("ldp.codec", "lab")
_PACKAGES = ("agent", "forwarding", "ipc", "lab", "ldp")


def _facts(**facts):
    return {name: fact for name, fact in facts.items() if fact is not None and fact not in ("", [])}


def schema():
    home = "agent.schema" if importlib.util.find_spec("agent.schema") else "agent.datastore"  # the latter in 0.1.0
    return _schema_node(importlib.import_module(f"{home}.loader").load_schema().root)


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


def python(earlier=None):
    """What the promised modules define, or what has become of the names in an earlier outline."""
    if earlier:
        wanted = {module[1:]: [name[1:] for name in names] for module, names in earlier.items()}
    else:
        wanted = {module: _public_names(importlib.import_module(module)) for module in _promised_modules()}
    return {
        f"/{module}": _members(importlib.import_module(module), names)
        for module, names in wanted.items()
        if importlib.util.find_spec(module)
    }


def _promised_modules():
    yield from _PROMISED
    for package in _PROMISED_WITH_SUBMODULES:
        yield package
        yield from (
            each.name for each in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}.")
        )


def _public_names(module):
    """Those that the module defines or exports, and not those that it merely imports."""
    names = list(getattr(module, "__all__", ()))
    for statement in ast.parse(inspect.getsource(module)).body:
        match statement:
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                names.append(statement.name)
            case ast.Assign() | ast.AnnAssign():
                found = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
                names += [node.id for node in found if isinstance(node.ctx, ast.Store) and hasattr(module, node.id)]
            case ast.ImportFrom():
                names += [alias.name for alias in statement.names if alias.asname == alias.name]
    return [name for name in names if not name.startswith("_")]


def _members(owner, names):
    return {f"/{name}": python_object(getattr(owner, name)) for name in names if hasattr(owner, name)}


def python_object(thing):
    if isinstance(thing, enum.Enum):
        return {"value": thing.value}
    if inspect.isroutine(thing):
        return _signature(thing) | _facts(coroutine=inspect.iscoroutinefunction(thing) or None)
    if inspect.isclass(thing) and _is_ours(thing):
        return _class(thing)
    return {"value": thing} if type(thing) in (int, str) else {}


def _is_ours(cls):
    return cls.__module__.partition(".")[0] in _PACKAGES


def _class(cls):
    ours = list(filter(_is_ours, cls.__mro__))
    names = [name for base in ours for name in vars(base) if not name.startswith("_")]
    constructors = filter(inspect.isfunction, (vars(base).get("__init__") for base in ours))
    attributes = [step.argval for each in constructors for step in dis.Bytecode(each) if step.opname == "STORE_ATTR"]
    outline = {} if issubclass(cls, enum.Enum) else _signature(cls)
    if abstract := sorted(getattr(cls, "__abstractmethods__", ())):
        outline["requires"] = outline.get("requires", []) + abstract
    attributes = [name for name in attributes if not name.startswith("_")]
    return outline | {f"/{name}": {} for name in attributes} | _members(cls, names)


def _signature(function):
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a class with the constructor of a built-in one
        return {}
    calls, required = [], []
    for position, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            calls.append("*" if each.kind is each.VAR_POSITIONAL else "**")
            continue
        calls.append(each.name if each.kind is each.KEYWORD_ONLY else f"{position}:{each.name}")
        if each.default is each.empty:
            required.append(each.name)
        elif type(each.default) in (bool, int, float, str, bytes, type(None)):
            calls.append(f"{each.name}={each.default!r}")
    return _facts(parameters=calls, requires=required)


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
