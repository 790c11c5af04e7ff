"""Recognising scripts in an external program's command, and finding the files that they read.

A model is often started by a wrapper script, and its results must be made again when the binary
or the data behind that script change. So the script's text is searched for anything that looks
like the path of an existing file. This is a heuristic, by regular expressions, for shell and
Python. The argument `watch` of an `Executable` names whatever it misses.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

_MAX_SCRIPT_BYTES = 2**18
"""A longer file is not searched for paths. It is too long for a wrapper, and would be slow."""
_SCRIPT_SUFFIXES = {".sh", ".bash", ".csh", ".py", ".pl", ".rb", ".r", ".jl"}
_MAGIC_NUMBERS = b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"
"""The first bytes of a script, a Linux binary, a macOS binary and a macOS universal binary."""

_INTERPRETERS = "python|pypy|perl|ruby|julia|Rscript|R|node|java|octave|matlab|(ba|da|z|k|t?c)?sh"
_INTERPRETER = re.compile(rf"({_INTERPRETERS})[\d.]*")
_LAUNCHER = re.compile(
    rf"({_INTERPRETERS}"
    r"|mpirun|mpiexec|orterun|srun|aprun|jsrun|ibrun|env|time|timeout|nice|taskset|numactl"
    r"|singularity|apptainer|docker|podman|conda|uv)[\d.]*(\.(openmpi|mpich|hydra))?"
)

_WRITE = re.compile(
    r"""(>+|\b(tee|touch)( -a)? )\s*("[^"\n]*"|[^\s;|&"])+"""  # > "$here/log"
    r"""|^.*\bopen\(.*["'][wax][bt+]*["'].*$"""  # open(HERE / "log", "a")
    r"""|^.*\.write_(text|bytes)\(.*$""",  # (HERE / "log").write_text(...)
    re.MULTILINE,
)
"""A piece of a script that writes to a file."""
_WRITE_IN_RUN_FOLDER = re.compile(
    # > input.nml
    r"""(?:>+|\b(?:tee|touch)(?: -a)? )\s*["']?(?:\./)?([\w.+@-]+)(?=["'\s;|&)]|$)"""
    # open("input.nml", "w")
    r"""|(?<![\w.])open\(\s*["']([^"'/\n]+)["'],\s*(?:mode=)?["'][wax][bt+]*["']"""
    # Path("input.nml").write_text(...)
    r"""|\bPath\(\s*["']([^"'/\n]+)["']\)\.write_(?:text|bytes)\("""
)
"""A write to a name without a folder, and so into the working directory. It captures the name."""
_AFTER_A_FOLDER = r"""([^.]/|[/,]\s*["']|with_name\(["'])"""
"""What precedes a name in `dir/name`, `DIR / "name"`, `join(DIR, "name")` or `with_name`."""


def is_code(file: Path) -> bool:
    """Return whether a file is a script or a binary, as its suffix or its first bytes tell."""
    with file.open("rb") as stream:
        return file.suffix.lower() in _SCRIPT_SUFFIXES or stream.read(4).startswith(_MAGIC_NUMBERS)


def is_launcher(program: Path) -> bool:
    """Return whether a program only starts another, as an interpreter, mpirun or env does.

    A launcher is not part of the model: it may be updated, or differ among a cluster's nodes.
    """
    return bool(_LAUNCHER.fullmatch(program.name))


def script_position(command: Sequence[str]) -> int | None:
    """Return the index of the script that a command's interpreter runs, or None if it has none.

    The script is the first word after the interpreter that is not a flag.
    """
    if not is_launcher(Path(command[0])):
        return None
    for i, word in enumerate(command):
        if _INTERPRETER.fullmatch(Path(word).name):
            later = range(i + 1, len(command))
            return next((j for j in later if not command[j].startswith("-")), None)
        if os.sep in word and not is_launcher(Path(word)):
            return None  # The launcher starts this program, and the other words are its arguments.
    return None


def files_read_by(
    command: str, scripts: Iterable[Path], model_folder: Path, generated: set[str]
) -> list[Path]:
    """Return the files that a command or its scripts read, directly or by further scripts, sorted.

    Paths are tried from the script's folder and from `model_folder`. Absolute paths outside
    `model_folder` are left out. `generated` has the names of the files that each run writes.
    """
    visited = {Path(os.path.abspath(script)) for script in scripts}
    pending = [(command, model_folder)]
    pending += [(_script_text(script), script.parent) for script in visited]
    files = []
    while pending:
        text, script_folder = pending.pop()
        for name in _paths_read(text):
            for folder in (script_folder, model_folder):
                file = Path(os.path.abspath(folder / name))
                is_outside = os.path.isabs(name) and not file.is_relative_to(model_folder)
                if file not in visited and not is_outside and _is_input(file, generated):
                    visited.add(file)
                    files.append(file)
                    pending.append((_script_text(file), file.parent))
    return sorted(files)


def _is_input(file: Path, generated: set[str]) -> bool:
    """Return whether a file exists, and is neither a launcher nor left over from an earlier run."""
    is_output = file.name in generated or file.suffix == ".log"
    return not is_output and not is_launcher(file) and os.path.isfile(file)


def _paths_read(text: str) -> set[str]:
    """Return the paths that a script names, less those that it writes.

    A name without a folder is written in the run's folder. A file of that name in another folder
    is a different file, as in `sed ... "$here/input.nml" > input.nml`.
    """
    written_in_run_folder = {
        match[match.lastindex or 0] for match in _WRITE_IN_RUN_FOLDER.finditer(text)
    }
    remainder = _WRITE_IN_RUN_FOLDER.sub(" ", text)
    written_elsewhere = {
        name for match in _WRITE.finditer(remainder) for name in _possible_paths(match[0])
    }
    only_in_run_folder = {
        name
        for name in written_in_run_folder
        if not re.search(_AFTER_A_FOLDER + re.escape(name), remainder)
    }
    return {
        name
        for name in _possible_paths(remainder)
        if name.removeprefix("./") not in only_in_run_folder and name not in written_elsewhere
    }


def _script_text(file: Path) -> str:
    """Return a script's text in a form that shows its paths, or "" if the file is not a script.

    Comments are removed, shell variables are substituted, and `import name` becomes `name.py`.
    """
    if file.stat().st_size > _MAX_SCRIPT_BYTES:
        return ""
    text = file.read_bytes().decode(errors="replace").removeprefix("\N{BYTE ORDER MARK}")
    if not text.startswith("#!") and file.suffix.lower() not in _SCRIPT_SUFFIXES:
        return ""
    text = re.sub(r"(^|\s)#.*", "", text, flags=re.MULTILINE)
    for name, value in re.findall(r"^\s*(?:export )?(\w+)=(.*)", text, re.MULTILINE):
        # Both limits keep variables that refer to each other from making the text grow without end.
        pieces = re.split(rf"\${name}\b|\$\{{{name}\}}", text, maxsplit=100)
        text = value.strip().replace('"', "").join(pieces)[: 4 * _MAX_SCRIPT_BYTES]
    return re.sub(r"^\s*(?:import|from) (\w+)", r"\1.py", text, flags=re.MULTILINE)


def _possible_paths(text: str) -> Iterator[str]:
    """Yield each word and each quoted string that could be a file's path.

    Its leading folders may be variables, so `a/b/c` also yields `b/c` and `c`.
    """
    words = re.findall(r"[\w./+@-]+", text)
    quoted = re.findall(r"""(?<=["'])[^"'\n\0]+(?=["'])""", text)
    for path in words + quoted:
        if not path.endswith("/"):
            parts = path.split("/")
            yield from ("/".join(parts[i:]) for i in range(len(parts)))
