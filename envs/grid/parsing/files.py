"""Finding and decoding the files of a model that was written on another machine."""

import codecs
import hashlib
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from feedergym.envs.errors import FeederError

MAX_FILE_BYTES = 1 << 30

_WINDOWS_ABSOLUTE = re.compile(r"[A-Za-z]:|\\\\")
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "gbk", "cp932", "cp949")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_INVISIBLE = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\0": "", "\x1a": "", "\xa0": " "}


class Files:
    """Reads a model's files, and records their checksums by path relative to the `root` folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.checksums: dict[str, str] = {}
        self.legacy: list[str] = []

    def label(self, path: Path) -> str:
        """What to call a file in messages and records."""
        try:
            return Path(os.path.relpath(path, self.root)).as_posix()
        except ValueError:  # On another Windows drive.
            return path.as_posix()

    def binary(self, path: Path) -> bytes:
        """A file's bytes."""
        label = self.label(path)
        try:
            if not path.is_file():
                raise FeederError(f"{label} is a folder or a device. Name a file, such as Master.dss.")
            if path.stat().st_size > MAX_FILE_BYTES:
                raise FeederError(f"{label} is over the limit of {MAX_FILE_BYTES >> 20} MB a file. Split it.")
            content = path.read_bytes()
        except OSError as error:
            raise FeederError(f"{label} cannot be read: {error.strerror}.") from None
        self.checksums[label] = hashlib.sha256(content).hexdigest()
        return content

    def lines(self, path: Path) -> list[str]:
        """A text file's lines, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
        content = self.binary(path)
        encoding = unicode_encoding(content)
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
            self.legacy.append(self.label(path))
        text = text.rstrip("\0")
        head = text[:4096]
        if len(_CONTROL.findall(head)) > 1 + len(head) / 50:  # Real models have a stray one or two.
            raise FeederError(f"{self.label(path)} is not a text file. Unpack it, or save it as plain text.")
        for old, new in _INVISIBLE.items():
            text = text.replace(old, new)
        return text.split("\n")


def locate(name: str, *folders: Path) -> Path:
    """The file or folder that Windows would open under this name, from the first folder that has it."""
    if os.name != "nt" and _WINDOWS_ABSOLUTE.match(name):
        raise FeederError(
            f'"{name}" is an absolute Windows path, which does not exist on this machine. '
            "Make it relative to the script's folder."
        )
    for folder in folders:
        for spelling in _spellings(name.replace("\\", "/")):
            with suppress(OSError):
                if path := _walk(folder, spelling):
                    return path
    raise FeederError(f'cannot find "{name}" in {folders[0]}. Put it there, or correct the name.')


def unicode_encoding(content: bytes) -> str:
    """The Unicode encoding that a byte-order mark or the pattern of zeros shows; else UTF-8."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:256]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else "utf-8"


def _spellings(name: str) -> list[str]:
    """The name, then what it would have been had its script been in another legacy code page."""
    spellings = [name]
    for code_page in () if name.isascii() else _CODE_PAGES:
        with suppress(UnicodeError):
            spellings.append(name.encode("cp1252").decode(code_page))
    return spellings


def _walk(folder: Path, name: str) -> Path | None:
    path = folder
    for part in Path(name).parts:
        if (path / part).exists():
            path /= part
            continue
        matches = sorted(entry for entry in path.iterdir() if _fold(entry.name) == _fold(part))
        if len(matches) > 1:
            names = " or ".join(match.name for match in matches)
            raise FeederError(f'"{name}" could be {names}. Write it with the letter case of the one meant.')
        if not matches:
            return None
        path = matches[0]
    return path


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
