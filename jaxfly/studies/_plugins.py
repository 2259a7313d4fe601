"""Users' own problems and algorithms, named as `module:attribute` or `file.py:attribute`."""

import functools
import hashlib
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxfly._core import checks


def is_reference(name: str) -> bool:
    return ":" in name


def resolve(reference: str, folder: Path) -> tuple[Any, str]:
    """What `reference` names, and a digest of its file, so that an edit makes another study."""
    where, _, attribute = (part.strip() for part in reference.rpartition(":"))
    path = (folder / where).resolve()
    if where.endswith(".py") and not path.is_file():
        raise ValueError(f"{reference!r}: there is no file {path}.")
    home = str(path.parent if where.endswith(".py") else folder.resolve())
    if home not in sys.path:
        sys.path.append(home)
    try:
        module = (
            _run_file(path, _digest(path))
            if where.endswith(".py")
            else importlib.import_module(where)
        )
    except Exception as error:
        raise ValueError(f"{reference!r}: importing {where} failed with {error!r}.") from error
    if not hasattr(module, attribute):
        public = [name for name in vars(module) if not name.startswith("_")]
        attribute = checks.known_name(f"name in {where}", attribute, public)
    source = getattr(module, "__file__", None)
    return getattr(module, attribute), _digest(Path(source)) if source else ""


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]


@functools.cache
def _run_file(path: Path, digest: str) -> ModuleType:
    module = ModuleType(f"jaxfly_user_{digest}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
