"""`asmhe examples`."""

import sys
from itertools import takewhile
from pathlib import Path

from plant_models.suggestions import did_you_mean
from service.errors import Refusal

_IN_WHEEL = Path(__file__).parents[1] / "examples"
_IN_CLONE = Path(__file__).parents[2] / "examples"
FOLDER = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CLONE


def run(name: str | None) -> None:
    examples = {path.stem: path for path in sorted(FOLDER.iterdir()) if _is_example(path)}
    if name is None:
        width = max(map(len, examples))
        for each, path in examples.items():
            print(f"{each:{width}}  {_summary(path)}")
        print("`asmhe examples NAME` copies one here.", file=sys.stderr)
    elif name in examples:
        _copy(_files_of(examples[name]))
    else:
        raise Refusal(f'There is no example "{name}".{did_you_mean(name, examples)}')


def _is_example(path: Path) -> bool:
    return path.suffix == ".toml" or (path.is_dir() and bool(_files_of(path)))


def _files_of(example: Path) -> list[Path]:
    if example.is_dir():
        return sorted(path for path in example.iterdir() if path.is_file())
    return [example, *FOLDER.glob(f"{example.stem}_log.csv")]


def _summary(example: Path) -> str:
    """The title of its README, or else the first sentence of its first file."""
    readme = example / "README.md"
    file = readme if readme.is_file() else _files_of(example)[0]
    lines = takewhile(lambda line: line.startswith("# "), file.read_text(encoding="utf-8").splitlines())
    heading = " ".join(line.removeprefix("# ") for line in lines)
    return heading.partition(". ")[0].rstrip(".")


def _copy(files: list[Path]) -> None:
    contents = {file.relative_to(FOLDER): file.read_bytes() for file in files}
    try:
        for target, content in contents.items():
            if target.exists() and target.read_bytes() != content:
                raise Refusal(f"{target} is here already, and differs. Move it, or use another folder.")
        for target, content in contents.items():
            target.parent.mkdir(exist_ok=True)
            target.write_bytes(content)
            print(target)
    except OSError as error:
        raise Refusal(f"Cannot write {error.filename}: {error.strerror}. Use another folder.") from error
