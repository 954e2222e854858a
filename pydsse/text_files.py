"""Opens users' text files, whatever their encoding."""

import codecs
from pathlib import Path

from pydsse.errors import InputError

_SAMPLE_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"


def check_file(path: Path, what: str, most_bytes: int) -> None:
    """Refuse a file that is missing, empty or too large, before reading it."""
    if not path.is_file():
        raise InputError(f"The {what} {path} does not exist or is not a file. Check the path.")
    size = path.stat().st_size
    if size > most_bytes:
        raise InputError(
            f"The {what} {path} has {size / 1e6:,.0f} MB; the limit is {most_bytes / 1e6:,.0f} MB. "
            "Split it."
        )
    if not size:
        raise InputError(f"The {what} {path} is empty. Save or export it again.")


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _is_western(sample: bytes) -> bool:
    """Western text has its accents one or two at a time; other scripts run on."""
    high = [byte > 127 for byte in sample]
    return not any(map(all, zip(high, high[1:], high[2:], strict=False)))


def detect_encoding(path: Path) -> tuple[str, bool]:
    """The file's encoding, and whether it is a guess at a legacy code page."""
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    marked = next((name for mark, name in _MARKS.items() if sample.startswith(mark)), None)
    if not marked and sample.count(0) > len(sample) // 4:
        marked = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    if _decodes(path, marked or "utf-8"):
        return marked or "utf-8-sig", False
    if not marked and 0 not in sample:
        if _is_western(sample) and _decodes(path, _WESTERN):
            return _WESTERN, True
        from charset_normalizer import from_bytes

        guess = from_bytes(sample[: sample.rfind(b"\n") + 1] or sample).best()
        return (guess.encoding if guess and _decodes(path, guess.encoding) else "latin-1"), True
    raise InputError(f"{path} is not a text file, or is damaged. Save it again as UTF-8.")


def read_text(path: Path) -> str:
    """The whole text, with plain line ends."""
    return path.read_text(detect_encoding(path)[0]).lstrip("\ufeff")
