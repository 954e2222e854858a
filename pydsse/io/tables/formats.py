"""Tells what kind of file a table is in, and names the kinds that cannot be read."""

import re
from enum import StrEnum
from pathlib import Path

from pydsse.errors import InputError
from pydsse.io.tables.archives import Member

_SAMPLE_BYTES = 1 << 14
_AS_CSV = "Export the readings as CSV."


class TableFormat(StrEnum):
    TEXT = "CSV"
    PARQUET = "Parquet"
    WORKBOOK = "xlsx"
    NEM12 = "NEM12"
    GREEN_BUTTON = "Green Button"
    FRAME = "DataFrame"


#: By how a file begins: its format, or else its name and the remedy. The first that fits counts.
_BEGINNINGS: dict[bytes, TableFormat | tuple[str, str]] = {
    rb"PAR1": TableFormat.PARQUET,
    rb"PK\x03\x04.{26}mimetype": ("an OpenDocument spreadsheet", "Save it as .xlsx or CSV."),
    rb"PK\x03\x04": TableFormat.WORKBOOK,
    rb"\xd0\xcf\x11\xe0": ("in Excel's old .xls format", "Save it as .xlsx or CSV."),
    rb"\x89HDF|MATLAB [57]": ("an HDF5 or MATLAB file", _AS_CSV),
    rb"SQLite format|.{4}Standard (Jet|ACE) DB": ("a database", _AS_CSV),
    rb"TDSm": ("a LabVIEW TDMS file", _AS_CSV),
    rb"%PDF": ("a PDF document", _AS_CSV),
    rb"ARROW1": ("an Arrow or Feather file", "Save it as Parquet or CSV."),
    rb"\x40\x14\x11\x4a\x9f\xe4\xcf\x11": ("a PQDIF file", _AS_CSV),
    rb"\xd4\xc3\xb2\xa1|\x0a\x0d\x0d\x0a.{4}\x4d\x3c": ("a capture of network packets", _AS_CSV),
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar": (
        "a 7z, rar, zstd or tar archive",
        "Unpack it.",
    ),
}
_COMTRADE = "a COMTRADE record", "Export its RMS values or phasors as CSV."
_TEXTS: dict[bytes, TableFormat | tuple[str, str]] = {
    rb'([^\n]*\n){0,9}"?100"?[,;\t] *"?NEM12': TableFormat.NEM12,
    rb'"?100"?[,;]"?NEM13': ("a NEM13 file of meter counts", "Ask for interval data, as NEM12."),
    rb"200,\w{10},\w+,[^\n]*\n300,\d{8},": TableFormat.NEM12,
    rb"--- ?file type: ?CFG|[^\n]*\n\s*\d+, *\d+A, *\d+D\s": _COMTRADE,
    rb"UNA:\+|UNB\+UNO": ("an EDIFACT message, such as MSCONS", _AS_CSV),
    rb"<.*naesb\.org/espi": TableFormat.GREEN_BUTTON,
    rb"<(\?xml|!DOCTYPE|html|\w+[^<>]*>\s*<)": ("XML or HTML, and not Green Button", _AS_CSV),
    rb'\[?\s*\{\s*"': ("JSON", "Load it into a DataFrame, or export the readings as CSV."),
}


def _is_comtrade_data(member: Member) -> bool:
    name = Path(member.names[-1])
    beside = (member.path.with_suffix(suffix) for suffix in (".cfg", ".CFG"))
    return name.suffix.lower() == ".dat" and any(path.is_file() for path in beside)


def format_of(member: Member, name: str) -> TableFormat:
    """By its content, as files are often misnamed. `name` is for messages."""
    with member.path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n")
    fitting = (
        found
        for forms, content in ((_BEGINNINGS, start), (_TEXTS, text))
        for form, found in forms.items()
        if re.match(form, content, re.DOTALL)
    )
    found = _COMTRADE if _is_comtrade_data(member) else next(fitting, TableFormat.TEXT)
    if isinstance(found, TableFormat):
        return found
    raise InputError(f"{name} is {found[0]}, which pydsse does not read. {found[1]}")
