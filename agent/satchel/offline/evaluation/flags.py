"""Vowpal Wabbit's logs write a word or an id as a feature of its own, with the value 1.

Each would get a column, and a fit takes time in the cube of the columns. As a list of strings they are hashed.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from satchel.learning.features.vocabulary import MAX_FIELD_CATEGORIES

FLAGS = "(flags)"


class FlagFolder:
    """Finds the namespaces that have many flags in a sample. The name "" stands for the features outside any."""

    def __init__(self, sample: Iterable[dict[str, Any] | None]) -> None:
        flags, others = defaultdict[str, set[str]](set), set[tuple[str, str]]()
        for features in filter(None, sample):
            inner = ((name, value) for name, value in features.items() if isinstance(value, dict))
            for namespace, own in (("", features), *inner):
                for name, value in own.items():
                    if value == 1:
                        flags[namespace].add(name)
                    else:
                        others.add((namespace, name))
        self._others = others  # numbers that are only sometimes 1
        self.namespaces = {
            namespace
            for namespace, names in flags.items()
            if sum((namespace, name) not in others for name in names) > MAX_FIELD_CATEGORIES
        }

    def folded(self, features: dict[str, Any] | None) -> dict[str, Any] | None:
        if not (features and self.namespaces):
            return features
        inner = {name: self._fold(name, value) for name, value in features.items() if name and isinstance(value, dict)}
        return self._fold("", features | inner)

    def _fold(self, namespace: str, own: dict[str, Any]) -> dict[str, Any]:
        if namespace not in self.namespaces:
            return own
        rest = {name: value for name, value in own.items() if value != 1 or (namespace, name) in self._others}
        return rest | {FLAGS: [name for name in own if name not in rest]}
