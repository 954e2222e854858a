"""The commands of an OpenDSS script and of the files that it redirects to, one at a time.

Left to itself, OpenDSS would write its reports beside the script, take its text as UTF-8, and stop
at the first warning. So it gets each command as text, with every file named by its whole path.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pydsse.errors import InputError
from pydsse.text_files import read_text

_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("{", "}"), ("(", ")"))
_QUOTED = r"""(?:"[^"]*")|'[^']*'|\[[^\]]*\]|\{[^}]*\}|\([^)]*\)"""
#: A value, and one that may stand within brackets or quotes.
_WORD, _VALUE = rf"({_QUOTED}|[^\s,=!]+)", rf"""({_QUOTED}|[^\s,=)\]}}"'!]+)"""
_COMMAND = re.compile(r"\s*([\w?]+)(?![\w.?])(?!\s*=)")
_ARGUMENT = re.compile(rf"[\s,]*(?:\w+\s*=\s*)?{_WORD}")
_DEFINITION = re.compile(rf"(@\w+)\s*=\s*{_WORD}")
_ACTORS = re.compile(
    rf"\b(?:(activea\w*)|parallel|cpu|concatenatereports)\s*=\s*{_WORD}", re.IGNORECASE
)
_FILE = re.compile(rf"(\b(?:|csv|pqcsv|sng|dbl)file\s*=\s*){_VALUE}", re.IGNORECASE)
_DATA_PATH = re.compile(rf"\bdatapath\s*=\s*{_VALUE}", re.IGNORECASE)
_REMARK = re.compile(r"""("[^"]*"|'[^']*'|\[[^\]]*\]|\([^)]*\))|(?:!|//).*""")
_DEEPEST = 50

#: These only show, write or run something, and change nothing in the circuit.
_REPORTS = {
    *("save", "show", "plot", "dump", "help", "quit", "panel", "about", "export", "fileedit"),
    *("formedit", "alignfile", "top", "vdiff", "di_plot", "comparecases", "yearlycurves"),
    *("visualize", "doscmd", "distribute", "cvrtloadshapes", "rephase", "comhelp", "uuids"),
    *("_showcontrolqueue", "exportoverloads", "exportvviolations", "connect", "disconnect"),
    *("relcalc", "wait", "abort"),
}
_COORDINATES = ("buscoords", "latlongcoords", "giscoords")


class Command(NamedTuple):
    text: str
    file: Path
    line: int

    @property
    def place(self) -> str:
        return f"line {self.line} of {self.file}" if self.line else f"`{self.text}` on {self.file}"


def quoted(text: Path | str) -> str:
    """Between delimiters that it lacks, so that no part of it is read as a command."""
    for opening, closing in _QUOTES:
        if closing not in str(text) and str(text).isprintable():
            return f"{opening}{text}{closing}"
    raise InputError(f"OpenDSS cannot be given the name {text}. Choose a plainer one.")


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if (value[0], value[-1]) in _QUOTES else value


def found_from(folder: Path, written: str) -> Path:
    """As on Windows, where most scripts are written: with either slash, and in any letter case."""
    if (path := folder / written.replace("\\", "/")).exists():
        return path
    found = Path(path.anchor)
    for part in path.parts[1:]:
        others = sorted(found.iterdir()) if found.is_dir() and not (found / part).exists() else []
        found = next((each for each in others if each.name.lower() == part.lower()), found / part)
    return found


def _without_remarks(text: str) -> Iterator[tuple[int, str]]:
    """A block comment begins at the start of a line, and takes the whole of its last line."""
    is_in_block = False
    for number, line in enumerate(text.split("\n"), 1):
        if is_in_block or line.startswith("/*"):
            is_in_block = "*/" not in line
        elif line := (_REMARK.sub(r"\1", line) if "!" in line or "//" in line else line).strip():
            yield number, line.replace("\xa0", " ")


class _ScriptWalk:
    def __init__(self, verbs: Sequence[str], notes: list[str]) -> None:
        self._folder, self._notes, self._variables = Path(), notes, dict[str, str]()
        self._is_first_actor = True
        self._verb = cache(
            lambda word: next((v for v in (*{word} & {*verbs}, *verbs) if v.startswith(word)), "")
        )

    def _file(self, value: str) -> Path:
        """It may be a variable, which an ending may follow."""
        stem, dot, ending = _unquoted(value).partition(".")
        return found_from(self._folder, self._variables.get(stem.lower(), stem) + dot + ending)

    def _whole_path(self, match: re.Match[str]) -> str:
        """It may stand within brackets or within quotes, and so needs the other kind."""
        if match[2].startswith("@") and match[2].partition(".")[0].lower() not in self._variables:
            return match[0]
        path, before = self._file(match[2]), match.string[: match.start()]
        return f"{match[1]}'{path}'" if before.count('"') % 2 else f"{match[1]}{quoted(path)}"

    def _redirected(self, at: Command, value: str, depth: int) -> Iterator[Command]:
        paths = self._file(value), self._file(f"{_unquoted(value)}.dss")
        if not (path := next((each for each in paths if each.is_file()), None)):
            raise InputError(
                f"OpenDSS could not run {at.place}: there is no file {paths[0]}. Put it there, or "
                "mend its name. If the script itself writes that file, run it in OpenDSS first."
            )
        if depth > _DEEPEST:
            raise InputError(f"{at.place} redirects in a circle. Remove that line.")
        return self.commands(path, depth + 1)

    def commands(self, script: Path, depth: int = 0) -> Iterator[Command]:
        self._folder = script.absolute().parent
        for number, line in _without_remarks(read_text(script)):
            at, word = Command(line, script, number), _COMMAND.match(line)
            verb = self._verb(word[1].lower()) if word else ""
            if not (line := self._of_first_actor(verb, line)) or verb in _REPORTS:
                continue
            takes_file = verb in ("redirect", "compile", "cd", *_COORDINATES)
            if not (argument := takes_file and word and _ARGUMENT.match(line, word.end())):
                yield at._replace(text=self._with_whole_paths(verb, line))
            elif verb == "cd":
                self._folder = self._file(argument[1])
            elif verb in _COORDINATES:
                if (path := self._file(argument[1])).is_file():
                    yield at._replace(text=f"{verb} {quoted(path)} {line[argument.end() :]}")
                else:
                    self._notes.append(f"There is no file {path}, so its coordinates are not used.")
            else:
                before = self._folder
                yield from self._redirected(at, argument[1], depth)
                self._folder = before if verb == "redirect" else self._folder

    def _of_first_actor(self, verb: str, line: str) -> str:
        """A script may solve several circuits side by side. Only the first is run."""
        if verb in ("newactor", "clone"):
            self._is_first_actor = False
            note = "The script has several actors. The circuit is that of the first."
            self._notes += [note] * (note not in self._notes)
        elif verb == "clearall":
            self._is_first_actor = True
        elif verb == "set":
            for actor in (value for key, value in _ACTORS.findall(line) if key):
                self._is_first_actor = _unquoted(actor) in ("1", "*")
            line = _ACTORS.sub("", line)
        return ("solve" if verb == "solveall" else line) if self._is_first_actor else ""

    def _with_whole_paths(self, verb: str, line: str) -> str:
        if verb == "var":
            self._variables |= {k.lower(): _unquoted(v) for k, v in _DEFINITION.findall(line)}
            return line
        if verb == "set" and (match := _DATA_PATH.search(line)):
            if (folder := self._file(match[1])).is_dir():
                self._folder = folder
            line = _DATA_PATH.sub("", line)
        return _FILE.sub(self._whole_path, line) if "file" in line.lower() else line


def commands_of(script: Path, verbs: Sequence[str], notes: list[str]) -> Iterator[Command]:
    """`verbs` are OpenDSS's commands in its own order, which decides what an abbreviation means.

    What the user should know of is added to `notes`.
    """
    return _ScriptWalk(verbs, notes).commands(script)
