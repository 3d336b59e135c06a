"""Walking through nested tuples, named tuples, lists and dicts.

Torch has these functions too, but only in a private module that a release may move.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Size


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """A tree like `tree`, of `function` on each leaf and the matching leaves of the `others`."""
    if type(tree) is dict:
        return {key: tree_map(function, *[t[key] for t in (tree, *others)]) for key in tree}
    if not isinstance(tree, (tuple, list)) or isinstance(tree, Size):
        return function(tree, *others)
    members = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]
    return type(tree)(*members) if hasattr(tree, "_fields") else type(tree)(members)


def tree_map_only(kind: Any, function: Callable[[Any], Any], tree: Any) -> Any:
    """As `tree_map`, but leaves that are no instance of `kind` stay as they are."""
    return tree_map(lambda leaf: function(leaf) if isinstance(leaf, kind) else leaf, tree)


def tree_leaves(tree: Any) -> list[Any]:
    """Everything in the tree that is no container itself, in order."""
    leaves: list[Any] = []
    tree_map(leaves.append, tree)
    return leaves
