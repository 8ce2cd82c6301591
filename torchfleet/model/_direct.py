"""Find a module's tensor without the failed lookup that comes before `Module.__getattr__`."""

from typing import Any


class Direct:
    """A class attribute for a parameter or buffer: those lookups take 5% of a DFW iteration.

    Whatever is not in `registry` is left to `Module.__getattr__`, as without this.
    """

    def __init__(self, registry: str) -> None:
        self._registry = registry

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type) -> Any:
        try:
            return module.__dict__[self._registry][self._name]
        except KeyError:
            raise AttributeError(self._name) from None
