"""Where the Octave functions and the bundled cases lie."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def _folder(name: str) -> Path:
    """A wheel holds the folder inside the package; a checkout holds it at the top level."""
    installed = _PACKAGE / f"_{name}"
    return installed if installed.is_dir() else _PACKAGE.parent / name


OCTAVE_FUNCTIONS = _folder("octave")
BUNDLED_CASES = _folder("matpower_cases")
