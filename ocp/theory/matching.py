"""Bipartite matching by augmenting paths (Kuhn's algorithm)."""

from collections.abc import Callable, Iterable


def augment(owners: dict[int, int], item: int, choices: Callable[[int], Iterable[int]]) -> bool:
    """Give `item` one of its choices, moving the other items to others of theirs if that frees one.

    `owners` maps each choice that is taken to its item, and is updated in place. `choices` lists
    an item's choices in order of preference, but a free one goes before any that is taken. Return
    whether the item got one; if not, `owners` is unchanged.
    """
    visited: set[int] = set()

    def place(item: int) -> bool:
        for choice in sorted(choices(item), key=lambda choice: choice in owners):
            if choice not in visited:
                visited.add(choice)
                if choice not in owners or place(owners[choice]):
                    owners[choice] = item
                    return True
        return False

    return place(item)
