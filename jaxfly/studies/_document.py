"""A TOML file as people save it, and errors that say where in it they are."""

import codecs
import contextlib
import dataclasses
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GROUP_HEADER = re.compile(r"\s*\[\[\s*group\s*\]\]", re.IGNORECASE)


class StudyError(ValueError):
    """A study that cannot be run as written, or not in that folder."""


@dataclasses.dataclass(frozen=True)
class Place:
    """Where a setting was given: a source, and the numbered lines of its section if it has any."""

    source: str
    lines: tuple[tuple[int, str], ...] = ()

    @contextlib.contextmanager
    def blame(self, *words: object) -> Iterator[None]:
        """Report a mistake made within at the line where `words` appear, one after another."""
        try:
            yield
        except StudyError:
            raise
        except (ValueError, TypeError, ModuleNotFoundError) as error:
            raise StudyError(f"{self._find(words)}: {error}") from error

    def _find(self, words: tuple[object, ...]) -> str:
        lines = self.lines
        for word in words:
            pattern = re.compile(rf"^[^#]*(?<![\w-]){re.escape(str(word))}(?![\w-])", re.IGNORECASE)
            found = [index for index, (_, line) in enumerate(lines) if pattern.search(line)]
            lines = lines[found[0] :] if found else lines
        return f"{self.source}, line {lines[0][0]}" if lines else self.source


def read_document(path: Path) -> tuple[dict[str, Any], list[Place]]:
    """The file's tables, and the place of its top section and of each group."""
    text = re.sub(r"\r\n?", "\n", _decode(path))
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Quoting the line shows up characters that cannot be seen, such as a no-break space.
        at = re.search(r"at line (\d+)", str(error))
        quoted = ": " + repr(text.split("\n")[int(at[1]) - 1]) if at else ""
        raise StudyError(f"{path} is not valid TOML: {error}{quoted}") from None
    sections: list[list[tuple[int, str]]] = [[]]
    for number, line in enumerate(text.split("\n"), 1):
        if _GROUP_HEADER.match(line):
            sections.append([])
        sections[-1].append((number, line))
    return tables, [Place(str(path), tuple(section)) for section in sections]


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StudyError(
            f"{path}, line {line}: byte {data[error.start]:#x} is not UTF-8 or UTF-16. "
            "Save the file as UTF-8."
        ) from None
