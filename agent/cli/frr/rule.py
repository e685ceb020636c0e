"""What the rules for LDP and for MPLS have in common."""

from collections.abc import Callable, Iterator

from agent.cli.frr.statements import Block

Updates = Iterator[tuple[str, object]]  # paths and values

# The blocks that a line may be in, its pattern, and a function of the statement and the pattern's groups.
Rule = tuple[list[Block], str, Callable[..., Updates]]
