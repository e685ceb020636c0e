"""The compiled schema as plain data: what the compiler hands over and the cache holds."""

from typing import Any

from msgspec import Struct


class TypeSpec(Struct, omit_defaults=True):
    base: str  # the built-in type; a leafref has its target's
    typedefs: list[str] = []  # "module:name", the nearest first
    ranges: list[tuple[int, int]] = []  # of a decimal64, in units of its last digit
    lengths: list[tuple[int, int]] = []
    patterns: list[tuple[str, str, bool]] = []  # as written, as a Python expression, inverted
    names: list[str] = []  # enums, bits or identities
    members: list["TypeSpec"] = []
    fraction_digits: int = 0


class ExpressionSpec(Struct, omit_defaults=True):
    text: str
    tree: Any  # see compiler._simplify_xpath
    on_parent: bool = False  # the context is the parent: the `when` of an augment, uses, choice or case
    message: str = ""


class NodeSpec(Struct, omit_defaults=True):
    kind: str
    name: str
    module: str
    children: list["NodeSpec"] = []
    config: bool = False
    supported: bool = True
    presence: bool = False
    mandatory: bool = False
    secret: bool = False
    volatile: bool = False
    final_value: str | None = None
    obsolete: bool = False
    keys: list[str] = []
    type: int = -1  # index in SchemaSpec.types
    defaults: list[str] = []  # of a choice, its default case
    min_elements: int = 0
    max_elements: int | None = None
    unique: list[list[str]] = []
    musts: list[ExpressionSpec] = []
    whens: list[ExpressionSpec] = []
    leafref: ExpressionSpec | None = None  # only if an instance is required


class Module(Struct, frozen=True):
    name: str
    revision: str
    namespace: str
    prefix: str
    organization: str
    implemented: bool  # false if it only supplies types and groupings
    features: tuple[str, ...]  # those that guard a supported node
    deviations: tuple[str, ...]
    submodules: tuple[tuple[str, str], ...]  # the name and revision of each
    semantic_version: str = ""  # OpenConfig's modules have one


class SchemaSpec(Struct):
    modules: list[Module]
    identities: dict[str, list[str]]  # each with all that it is derived from
    types: list[TypeSpec]
    nodes: list[NodeSpec]


class Description(Struct, omit_defaults=True):
    """What the modules say in words about one node. It is no part of SchemaSpec, since the agent has no use for it."""

    text: str = ""
    units: str = ""
    presence: str = ""  # what it means that a presence container exists
    deviation: str = ""  # how and why lsrd differs from the module
    values: dict[str, str] = {}  # by the name of an enum or bit
