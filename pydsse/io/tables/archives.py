"""Unpacks zip, gzip, bzip2 and xz files into temporary ones, within limits of size and nesting."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

from pydsse.errors import InputError, listing

MOST_BYTES = 8_000_000_000
#: Beyond `_ALWAYS_BYTES`, nothing may grow by more than this as it is unpacked.
_MOST_GROWTH, _ALWAYS_BYTES = 500, 100_000_000
_MOST_MEMBERS, _MOST_NESTING = 10_000, 2
_BLOCK_BYTES = 1 << 20
_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_LITTER = re.compile(r"(?i)(.*/)?(__MACOSX/.*|\..*|thumbs\.db)")
_NO_READINGS = re.compile(
    r"(?i)(.*/)?(read_?me|licen[cs]e).*|.*\.(pdf|png|jpg|html?|docx?|md|xslt?)"
)


class Member(NamedTuple):
    path: Path  # where it can be read for now
    names: tuple[str, ...]  # of the file that was given, and of each member on the way in

    @property
    def stems(self) -> tuple[str, ...]:
        bare = (re.sub(r"(?i)\.(gz|bz2|xz)$", "", name) for name in self.names)
        return tuple(dict.fromkeys(Path(name).stem for name in bare))

    @property
    def folder(self) -> str:
        """The innermost that it lies in."""
        return next(filter(None, (Path(name).parent.name for name in self.names[::-1])), "")


def _allowance(packed_bytes: int) -> int:
    return min(max(_MOST_GROWTH * packed_bytes, _ALWAYS_BYTES), MOST_BYTES)


def _too_large(name: str, allowance: int) -> InputError:
    return InputError(
        f"{name} unpacks to more than {allowance / 1e6:,.0f} MB, the limit for an archive of its "
        "size. If you trust it, unpack it and give the files in it."
    )


def check_sizes(archive: zipfile.ZipFile, name: str) -> None:
    """By the sizes that it declares, beyond which `zipfile` reads nothing."""
    members = archive.infolist()
    if len(members) > _MOST_MEMBERS:
        raise InputError(f"{name} holds more than {_MOST_MEMBERS:,} files. Unpack or split it.")
    allowance = _allowance(Path(str(archive.filename)).stat().st_size)
    if sum(member.file_size for member in members) > allowance:
        raise _too_large(name, allowance)


def _is_archive(path: Path) -> bool:
    """A workbook is a zip file too, and a damaged one is taken for what its name says."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    except zipfile.BadZipFile:
        return path.suffix.lower() == ".zip"


class Unpacker:
    """`pattern` chooses among a zip file's members. `left_out` names those without readings."""

    def __init__(self, path: Path, pattern: str | None = None) -> None:
        self._path, self._pattern, self.left_out = path, pattern, list[str]()
        self._room = self._allowance = _allowance(path.stat().st_size)

    def members(self) -> Iterator[Member]:
        """The file itself if it is no archive. Each member lasts until the next is asked for."""
        return self._within(Member(self._path, (str(self._path.absolute()),)), 0)

    @contextmanager
    def _unpacking(self) -> Iterator[None]:
        try:
            yield
        except (
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
            OSError,
        ) as error:
            if getattr(error, "errno", None):  # of the disk, not of the archive
                raise
            raise InputError(
                f"Cannot unpack {self._path}: it is damaged, cut short or locked ({error}). Copy "
                "it again, or unpack it and give the files in it."
            ) from None

    def _copied(
        self, opened: Callable[[], IO[bytes]], names: tuple[str, ...], depth: int
    ) -> Iterator[Member]:
        if depth >= _MOST_NESTING:
            raise InputError(
                f"{self._path} nests archives more than {_MOST_NESTING} deep. Unpack it first."
            )
        with TemporaryDirectory(prefix="pydsse-") as folder:
            copy = Path(folder, "member")
            with self._unpacking(), opened() as source, copy.open("wb") as target:
                while block := source.read(_BLOCK_BYTES):
                    self._room -= target.write(block)
                    if self._room < 0:
                        raise _too_large(str(self._path), self._allowance)
            yield from self._within(Member(copy, names), depth + 1)

    def _chosen(self, archive: zipfile.ZipFile) -> list[str]:
        files = [each.filename for each in archive.infolist() if each.file_size]
        files = sorted(name for name in files if not _LITTER.fullmatch(name))
        if pattern := self._pattern:
            chosen = [
                n for n in files if fnmatch(n, pattern) or fnmatch(PurePosixPath(n).name, pattern)
            ]
        else:
            chosen = [name for name in files if not _NO_READINGS.fullmatch(name)]
            self.left_out += sorted({*files} - {*chosen})
        if not chosen:
            raise InputError(
                f"{self._path} holds no {f'file {pattern}' if pattern else 'table'}, but "
                f"{listing(files) or 'nothing'}. Check the archive."
            )
        return chosen

    def _within(self, member: Member, depth: int) -> Iterator[Member]:
        with member.path.open("rb") as file:
            start = file.read(8)
        if opener := next((own for mark, own in _STREAMS.items() if start.startswith(mark)), None):
            yield from self._copied(partial(opener, member.path), member.names, depth)
        elif start.startswith(_ZIP) and _is_archive(member.path):
            with self._unpacking():
                archive = zipfile.ZipFile(member.path)
            with archive:
                check_sizes(archive, str(self._path))
                for name in self._chosen(archive):
                    yield from self._copied(
                        partial(archive.open, name), (*member.names, name), depth
                    )
        else:
            yield member
