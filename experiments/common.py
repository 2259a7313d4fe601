"""What the experiments share: where files live, JAX's set-up and Markdown tables."""

import csv
import importlib.metadata
import json
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

import jaxfly

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"


def set_up_jax() -> int:
    """Float64 on every core, as the command line does. Returns the number of cores."""
    jax.config.update("jax_enable_x64", True)
    return jaxfly.use_all_cores()


def published(name: str) -> list[dict[str, str]]:
    with (HERE / "published" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def environment(*peers: str) -> dict[str, str]:
    return {
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in ("jax", *peers)},
    }


def save(name: str, rows: list[dict[str, Any]], **facts: Any) -> None:
    """One row per line, so that a rerun's changes show in a diff."""
    lines = ",\n".join(f"  {json.dumps(row)}" for row in rows)
    head = "".join(f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in facts.items())
    text = f'{{\n "version": 1,\n{head} "rows": [\n{lines}\n ]\n}}\n'
    (HERE / "results" / f"{name}.json").write_text(text)


def load(name: str) -> dict[str, Any]:
    return json.loads((HERE / "results" / f"{name}.json").read_text())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def in_words(facts: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in facts.items())
