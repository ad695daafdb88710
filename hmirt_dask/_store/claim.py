"""The right to write a store, which passes to the newest driver.

Nothing is written in place. A driver stages objects in a folder of its own, checks that it is
still the owner, and moves them into the store, the root's `zarr.json` last. A new driver names
itself the owner and then deletes every other staging folder. So an older driver, wherever it was
held up, either fails the check or finds nothing left to move. What it wrote to the work folder in
the meantime, it removes as it stops.
"""

import os
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from uuid import uuid4

from hmirt_dask import _files
from hmirt_dask._errors import InputError, Outage, name_full_disk
from hmirt_dask._files import files_in, is_local, names_in, put, sync
from hmirt_dask._store.location import ROOT, WORK, copy_group, is_blank


class TakenOver(OSError):
    def __init__(self, url: str) -> None:
        super().__init__(f"A newer run has taken over {url}, so this one stops.")


class Claim:
    def __init__(self, url: str) -> None:
        self.url = url
        self._name = f"staging-{uuid4().hex}"
        self._written: set[str] = set()
        self.staging = self.folder(self._name)
        fs, inner = _files.filesystem(url)
        if fs.isfile(inner):
            fs.rm_file(inner)
        put(f"{url}/{WORK}/owner", self._name.encode())
        self._remove(WORK, lambda name: name.startswith("staging-"))

    def folder(self, name: str) -> str:
        """The URL of a folder within the work folder, which this driver is about to write."""
        self._written.add(name)
        return f"{self.url}/{WORK}/{name}"

    def is_held(self) -> bool:
        try:
            return _files.read(f"{self.url}/{WORK}/owner") == self._name.encode()
        except FileNotFoundError:
            return False

    def check(self) -> None:
        if not self.is_held():
            raise TakenOver(self.url)

    def stage(self, objects: Mapping[str, bytes]) -> None:
        _files.each(lambda name: put(f"{self.staging}/{name}", objects[name]), objects)

    def publish(self) -> None:
        """Move all that is staged into the store."""
        fs, staging = _files.filesystem(self.staging)
        store = _files.filesystem(self.url)[1]
        names = files_in(self.staging)
        self.check()

        def move(name: str) -> None:
            source = f"{staging}/{name}"
            target = f"{store}/{name}"
            if is_local(self.url):
                sync(source)
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.replace(source, target)
            elif fs.is_bucket:
                fs.cp_file(source, target)
            else:
                fs.mv(source, target)

        # Chunks first, then what describes them, from the arrays up.
        _files.each(move, [name for name in names if not name.endswith(ROOT)])
        for depth in (2, 1):
            _files.each(move, [n for n in names if n.endswith(ROOT) and n.count("/") == depth])
        move(ROOT)
        self.unstage()

    def replace_store(self, draft: str) -> None:
        """Put the whole store at `draft` in the place of all that is here."""
        self.sweep(())
        transfer = shutil.move if is_local(self.url) else copy_group
        transfer(draft, self.staging)
        self._remove("", lambda name: name == ROOT)
        self.delete(lambda name: True)
        if not is_local(self.url):
            self.publish()
            return
        # A disk moves a folder at once, however many files it holds.
        self.check()
        for name in sorted(names_in(self.staging), key=lambda name: name == ROOT):
            os.replace(f"{self.staging}/{name}", f"{self.url}/{name}")
        self.unstage()

    def release(self) -> None:
        """Leave no trace in a store that is finished."""
        self._remove(WORK, lambda name: name == "owner")
        if is_local(self.url):
            with suppress(OSError):
                os.rmdir(f"{self.url}/{WORK}")

    def unstage(self) -> None:
        _remove(self.staging)

    def sweep(self, keep: Collection[str]) -> None:
        """Delete what the work folder holds besides `keep`."""
        self._remove(WORK, lambda n: n not in {*keep, "owner"} and not n.startswith("probe-"))

    def withdraw(self, keep: Collection[str]) -> None:
        """After a takeover, delete the folders that this driver wrote, besides `keep`."""
        for name in self._written.intersection(names_in(f"{self.url}/{WORK}")).difference(keep):
            _remove(f"{self.url}/{WORK}/{name}")

    def delete(self, chosen: Callable[[str], bool]) -> None:
        """Delete groups of the store."""
        self._remove("", lambda name: name not in (ROOT, WORK) and chosen(name))

    def _remove(self, folder: str, chosen: Callable[[str], bool]) -> None:
        url = f"{self.url}/{folder}".rstrip("/")
        # Listed before the check, so that nothing of a newer owner's can be among them.
        names = [name for name in names_in(url) if chosen(name)]
        if names:
            self.check()
        for name in names:
            if not folder:
                _remove(f"{url}/{name}/{ROOT}")  # Half a group must not pass for a whole one.
            _remove(f"{url}/{name}")


@contextmanager
def holding(url: str, needed: Callable[[], Collection[str]] = tuple) -> Iterator[Claim]:
    """Own the store at `url`.

    A failure leaves in the work folder only what is `needed` by whatever the store then holds.
    If a newer driver has taken over, the failure is put down to that.
    """
    claim = Claim(url)
    try:
        yield claim
    except Exception as error:
        name_full_disk(error, url)
        taken = isinstance(error, TakenOver)
        if not isinstance(error, Outage):  # Then tidying is left to the next run.
            with suppress(OSError, Outage, KeyError, ValueError):
                claim.unstage()
                taken = taken or not claim.is_held()
                if taken:
                    claim.withdraw(needed())
                else:
                    claim.sweep(needed())
        if taken:
            raise TakenOver(url) from None
        raise


@contextmanager
def probe(url: str) -> Iterator[str]:
    """A new file in the work folder of `url`, for workers to look for."""
    blank = is_blank(url) and not names_in(url)
    name = f"{url}/{WORK}/probe-{uuid4().hex[:8]}"
    try:
        put(name, b"?")
    except (PermissionError, FileNotFoundError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"{url} cannot be written: {error.strerror or error}.") from None
    try:
        yield name
    finally:
        _remove(name)
        if is_local(url):
            with suppress(OSError):
                os.rmdir(f"{url}/{WORK}")
                if blank:
                    os.rmdir(url)


def _remove(url: str) -> None:
    # An older driver's workers may still be adding to a folder, or moving out of it.
    for pause in (0.01, 0.1, 0.5, 2.0, 5.0):
        with suppress(OSError):
            return _files.remove(url)
        time.sleep(pause)
    _files.remove(url)
