"""The lessons: each numbered file in this folder is a marimo notebook."""

import shutil
from pathlib import Path

from flexcosim.sims.errors import InputError


def copy_lessons(folder: Path) -> None:
    """A lesson that is there already may have been edited, so it stays."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for lesson in Path(__file__).parent.glob("[0-9]*.py"):
            if not (folder / lesson.name).exists():
                shutil.copyfile(lesson, folder / lesson.name)
    except OSError as error:
        raise InputError(f"the lessons cannot be copied to {folder}: {error.strerror}.") from None
