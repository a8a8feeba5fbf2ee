"""Replace and remove the records beside a store's versions."""

from collections.abc import Callable
from typing import Any

from streamcore.store.append.transaction import Transaction
from streamcore.store.backends.base import Backend
from streamcore.store.format import objects
from streamcore.store.format.manifest import seal
from streamcore.store.format.sidecars import LAYOUT, Sidecar, numbers, path_of, read_sidecar

Body = dict[str, Any]


def replace_sidecar(work: Transaction, old: Sidecar, body: Body) -> bool:
    """Commit the record after `old`, unless another writer has, and free what only `old` needs.

    Old numbers are deleted, so a stale writer can take one again. It is known to have won only if
    the record that it read is still there, and no later one is.
    """
    backend, new = work.backend, Sidecar(old.name, old.number + 1, body | {"layout": LAYOUT})
    if not work.create(new.path, seal(new.body)):
        return False
    taken = numbers(backend).get(old.name, [])
    if taken[-1:] != [new.number]:
        return False
    if old.number and old.number not in taken:
        backend.delete(new.path)
        return False
    backend.delete(*(path_of(old.name, number) for number in taken[:-1]))
    _free(backend, (old.objects() | work.objects) - new.objects())
    return True


def update_sidecar(backend: Backend, name: str, change: Callable[[Body], Body | None]) -> Body:
    """Commit what `change` makes of a record's body, asking again after each lost race.

    An empty body removes the record, and None leaves it. A change may be made twice.
    """
    while True:
        old = read_sidecar(backend, name)
        body = change(old.body)
        if body is None or (body == old.body and not old.problem):
            return old.body
        with Transaction(backend) as work:
            if not body:
                _remove(work, old)
            if not body or replace_sidecar(work, old, body):
                return body


def remove_sidecar(backend: Backend, name: str) -> None:
    """Remove a record and its objects."""
    with Transaction(backend) as work:
        _remove(work, read_sidecar(backend, name))


def _remove(work: Transaction, old: Sidecar) -> None:
    """The lease shows a job that there is something to free, if this is killed."""
    work.take_lease()
    for number in numbers(work.backend).get(old.name, []):
        work.backend.delete(path_of(old.name, number))
    _free(work.backend, old.objects())


def _free(backend: Backend, names: set[str]) -> None:
    own = (name for name in sorted(names) if objects.NAME.fullmatch(name))
    backend.delete(*(f"{objects.FOLDER}/{name}" for name in own if name.endswith(objects.PACKED)))
