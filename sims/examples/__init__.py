"""The bundled examples: each TOML file in this folder."""

import tomllib
from os import PathLike
from pathlib import Path

from flexcosim.sims.errors import InputError


def list_examples() -> dict[str, str]:
    """The name and the description of each bundled example."""
    return {
        path.stem: tomllib.loads(path.read_text("utf-8"))["description"]
        for path in sorted(Path(__file__).parent.glob("*.toml"))
    }


def copy_example(name: str, folder: str | PathLike[str]) -> Path:
    """Copy an example to `folder`/scenario.toml, which must not exist yet, and return that path."""
    if name not in list_examples():
        raise InputError(f'"{name}" is not an example. Known: {", ".join(list_examples())}.')
    target = Path(folder) / "scenario.toml"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as copy:
            copy.write(example_path(name).read_bytes())
    except OSError as error:
        raise InputError(f"{target} cannot be created: {error.strerror}.") from None
    return target


def example_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.toml")
