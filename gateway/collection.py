"""Named things that users create, kept in the store."""

from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from gateway.store import Store
from schemas.base import Model
from schemas.errors import Conflict, Unknown, invalid, show

T = TypeVar("T", bound=Model)


def unknown(kind: str, name: str) -> Unknown:
    return Unknown(f"there is no {kind} {show(name)}")


def check_room(kind: str, name: str, taken: Mapping[str, object], most: int) -> None:
    if name in taken:
        raise Conflict(f"the name {name} is taken by another {kind}")
    if len(taken) >= most:
        raise invalid("name", name, f"there are already {most} {kind}s, which is the limit")


def check_same_name(name: str, given: str) -> None:
    if given != name:
        raise invalid("name", given, f"must be {name}, as in the path")


class Collection(Mapping[str, T], Generic[T]):
    def __init__(self, store: Store, kind: str, model: type[T], most: int) -> None:
        self.kind, self.model = kind, model
        self._store, self._most = store, most
        self._items = {name: model.model_validate(body) for name, body in store.documents(kind).items()}

    def __getitem__(self, name: str) -> T:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def find(self, name: str) -> T:
        if name not in self._items:
            raise unknown(self.kind, name)
        return self._items[name]

    def check_new(self, name: str) -> None:
        check_room(self.kind, name, self._items, self._most)

    def put(self, name: str, item: T) -> None:
        if name not in self._items:
            self.check_new(name)
        self._store.put(self.kind, name, item.given())
        self._items[name] = item

    def remove(self, name: str) -> None:
        self.find(name)
        self._store.delete(self.kind, name)
        del self._items[name]
