"""Finds schemes, methods, devices, strategies and inferences by name: ours, and users' own."""

from collections.abc import Collection, Mapping
from functools import cache
from importlib.metadata import EntryPoints, entry_points
from typing import Any, Generic, TypeVar

from flexcosim.protocols.bus import AgentError

T = TypeVar("T")

REGISTERED: dict[tuple[str, str], Any] = {}  # what users' scripts added, by kinds and name


class Registry(Generic[T]):
    """A name is built in, registered, or an entry point in the group `flexcosim.<kinds>`.

    A user's own plug-in may have had a `replaceable` name before we did, and so keeps it.
    A `reserved` name has a meaning outside the registry.
    """

    def __init__(
        self,
        kinds: str,
        built_in: Mapping[str, T],
        base: type[Any] | tuple[type[Any], ...] | None = None,
        replaceable: Collection[str] = (),
        reserved: Collection[str] = (),
    ) -> None:
        self._reserved = built_in.keys() - set(replaceable) | set(reserved)
        self._kinds, self.built_in, self._base = kinds, dict(built_in), base
        self._group = f"flexcosim.{kinds}"

    @property
    def registered(self) -> dict[str, T]:
        return {name: found for (kinds, name), found in REGISTERED.items() if kinds == self._kinds}

    def names(self) -> list[str]:
        installed = sorted(_installed(self._group).names - self._reserved)
        return list(dict.fromkeys([*self.built_in, *self.registered, *installed]))

    def register(self, name: str, plugin: T) -> None:
        if name in self._reserved:
            raise ValueError(f'"{name}" is built in: choose another name')
        if problem := self._fault(plugin):
            raise TypeError(f'"{name}" {problem}')
        REGISTERED[self._kinds, name] = plugin

    def __getitem__(self, name: str) -> T:
        if name in self.registered:
            return self.registered[name]
        if name in self._reserved or (
            name in self.built_in and name not in _installed(self._group).names
        ):
            return self.built_in[name]
        point = _installed(self._group)[name]
        try:
            plugin: T = point.load()
        except Exception as error:
            raise AgentError(
                f'"{name}" could not be loaded from {point.value}: {error!r}'
            ) from None
        if problem := self._fault(plugin):
            raise AgentError(f'"{name}" from {point.value} {problem}')
        return plugin

    def _fault(self, plugin: object) -> str:
        if self._base is None:
            return "" if callable(plugin) else "must be a function"
        fits = isinstance(plugin, type) and issubclass(plugin, self._base)
        bases = self._base if isinstance(self._base, tuple) else (self._base,)
        return "" if fits else f"must be a subclass of {' or '.join(b.__name__ for b in bases)}"


@cache
def _installed(group: str) -> EntryPoints:
    return entry_points(group=group)
