"""The order in which static LSPs that follow each other are resolved."""

from collections.abc import Callable, Iterator


def followed_first(may_follow: dict[int, list[int]], works: Callable[[int], bool]) -> Iterator[int]:
    """Each prefix after those that it may follow. It stays in `may_follow` until the next is asked for.

    A circle is opened at the first LSP that `works` without those that are left, so that the others can follow it.
    """
    for start in sorted(may_follow):
        chain = [start] if start in may_follow else []
        while chain:
            after = next((fec for fec in may_follow[chain[-1]] if fec in may_follow), None)
            if after is None:
                yield chain[-1]
                del may_follow[chain.pop()]
            elif after not in chain:
                chain.append(after)
            else:
                at = next((at for at in range(chain.index(after), len(chain)) if works(chain[at])), len(chain) - 1)
                may_follow[chain[at]].remove([*chain, after][at + 1])
                del chain[at + 1 :]
