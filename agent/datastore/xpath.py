"""The XPath of `must`, `when` and leafref, bound to the schema.

Binding tells what an expression reads, which is how validation finds the constraints that a change can break.
yangson evaluates XPath too, but only on its own trees and at the cost of the whole tree. The tests compare with it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from agent.schema.nodes import Node, NodeKind
from agent.schema.spec import ExpressionSpec


class Instance(Protocol):
    """A node of a data tree, as an expression sees it. `view.View` is the implementation."""

    node: Node
    data: Any

    @property
    def parent(self) -> Instance | None: ...

    def entry(self, child: Node, key: tuple[Any, ...]) -> Sequence[Instance]: ...

    def instances(self, child: Node) -> Sequence[Instance]: ...


# From the context node and current() to a list of Instances, a string, a number or a boolean.
Evaluate = Callable[[Instance, Instance], Any]

_COMPARISONS = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _text(view: Instance) -> str:
    return view.node.type.text(view.data) if view.node.is_leaf else ""


def _number(value: Any) -> float:
    if isinstance(value, list):
        value = _text(value[0]) if value else ""
    try:
        return float(value)
    except ValueError:
        return math.nan


def _compare(symbol: str, left: Any, right: Any) -> bool:
    """Compare two values or node sets (XPath 1.0 section 3.4)."""
    test = _COMPARISONS[symbol]
    if isinstance(left, bool) or isinstance(right, bool):
        return bool(test(bool(left), bool(right)))
    numeric = symbol not in ("=", "!=") or isinstance(left, float) or isinstance(right, float)
    sides = [[_text(view) for view in side] if isinstance(side, list) else [side] for side in (left, right)]
    return any(test(_number(a), _number(b)) if numeric else test(a, b) for a in sides[0] for b in sides[1])


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "and": lambda left, right: bool(left and right),
    "or": lambda left, right: bool(left or right),
    "+": lambda left, right: _number(left) + _number(right),
    "-": lambda left, right: _number(left) - _number(right),
    "*": lambda left, right: _number(left) * _number(right),
    "boolean": bool,
    "count": lambda views: float(len(views)),
    "derived-from": lambda views, base: any(base in v.node.schema.identities.get(v.data, ()) for v in views),
    "derived-from-or-self": lambda views, base: any(
        v.data == base or base in v.node.schema.identities.get(v.data, ()) for v in views
    ),
    "false": lambda: False,
    "not": operator.not_,
    "true": lambda: True,
}


def _parent(node: Node) -> Node | None:
    # An operation's input stands in the place of the operation (RFC 7950 section 6.4.1).
    return node.parent.parent if node.parent and node.kind in (NodeKind.INPUT, NodeKind.OUTPUT) else node.parent


class Expression:
    """An XPath expression bound to its context node. Call it with an instance of that node to evaluate it."""

    def __init__(self, spec: ExpressionSpec, context: Node) -> None:
        self.spec = spec
        self.context = context
        self.reads: set[Node] = set()
        self.scope = context  # the highest node that it reaches
        self._evaluate, self.target = self._bind(spec.tree, context)

    def __call__(self, view: Instance) -> Any:
        return self._evaluate(view, view)

    def _bind(self, tree: Any, context: Node | None) -> tuple[Evaluate, Node | None]:
        """The evaluation of a part, and the schema node that it selects if it is a path."""
        name, *arguments = tree
        if name == "path":
            return self._bind_path(arguments[0], arguments[1], context)
        if name == "value":
            return (lambda view, current: arguments[0]), None
        operands = [self._bind(argument, context)[0] for argument in arguments]
        if name in _COMPARISONS:
            left, right = operands
            return (lambda view, current: _compare(name, left(view, current), right(view, current))), None
        if name not in _FUNCTIONS:
            raise NotImplementedError(f"XPath's {name} in {self.spec.text!r}")
        function = _FUNCTIONS[name]
        return (lambda view, current: function(*(operand(view, current) for operand in operands))), None

    def _bind_path(self, start: str, steps: list[Any], context: Node | None) -> tuple[Evaluate, Node | None]:
        """The evaluation of a location path, and the schema node where it ends."""
        node = {"root": self.context.schema.root, "current": self.context, "context": context}[start]
        moves: list[Evaluate] = []
        self._widen_scope(node)
        for name, predicates in steps:
            if node is None:
                break
            if name == "..":
                node = _parent(node)
                self._widen_scope(node)
                moves.append(_to_parent)
            elif name != ".":
                node = next(iter(node.matches(name)), None)
                if node is not None:
                    self.reads.add(node)
                    moves.append(self._bind_child(node, predicates))
        if node is None:  # removed by a deviation, or a mistake in a published module
            return (lambda view, current: []), None
        self.reads.add(node)

        def evaluate(view: Instance, current: Instance) -> list[Instance]:
            origin = current if start == "current" else view
            while start == "root" and origin.parent is not None:
                origin = origin.parent
            views = [origin]
            for move in moves:
                views = [reached for each in views for reached in move(each, current)]
            return views

        return evaluate, node

    def _widen_scope(self, node: Node | None) -> None:
        if node is not None and len(node.lineage) < len(self.scope.lineage):
            self.scope = node

    def _bind_child(self, child: Node, predicates: list[Any]) -> Evaluate:
        """The evaluation of one step down to a child, with its predicates."""
        tests = [self._bind(predicate, child)[0] for predicate in predicates]
        match predicates:
            case [["=", ["path", "context", [[name, []]]], ["path", "current", _] as wanted]] if len(
                child.keys
            ) == 1 and child.keys[0].is_named(name):
                # list[key = current()...] is a look-up, not a search.
                values = self._bind(wanted, child)[0]
                return lambda view, current: [
                    entry for value in values(view, current) for entry in view.entry(child, (value.data,))
                ]
        return lambda view, current: [
            inner for inner in view.instances(child) if all(test(inner, current) for test in tests)
        ]


def _to_parent(view: Instance, current: Instance) -> Any:
    return [] if view.parent is None else [view.parent]


_bound: dict[tuple[int, Node], Expression] = {}


def bind(spec: ExpressionSpec, node: Node) -> Expression:
    """The expression of a constraint on a node."""
    if (id(spec), node) not in _bound:
        _bound[id(spec), node] = Expression(spec, node.parent if spec.on_parent and node.parent else node)
    return _bound[id(spec), node]
