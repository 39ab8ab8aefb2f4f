"""Variables that are loaded only when the choice of a model asks for them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any


class OnDemand(Mapping[str, Any]):
    """So an unusable or huge variable does no harm unless it is part of the model."""

    def __init__(self, loaders: Mapping[str, Callable[[], Any]]) -> None:
        self._loaders = loaders

    def __getitem__(self, path: str) -> Any:
        return self._loaders[path]()

    def __contains__(self, path: object) -> bool:
        return path in self._loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)
