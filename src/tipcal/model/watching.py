"""Which files decide a model's results, and a fingerprint of their contents."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from tipcal.errors import ConfigError

MAX_WATCHED = 10_000
_SCRIPT_BYTES = 2**18  # A longer file is no wrapper.
_SCRIPTS = {".sh", ".bash", ".csh", ".py", ".pl", ".rb", ".r", ".jl"}
_CODE_MARKS = b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"  # script, ELF, Mach-O
_INTERPRETERS = "python|pypy|perl|ruby|julia|Rscript|R|node|java|octave|matlab|(ba|da|z|k|t?c)?sh"
_LAUNCHER = re.compile(
    rf"({_INTERPRETERS}"
    r"|mpirun|mpiexec|orterun|srun|aprun|jsrun|ibrun|env|time|timeout|nice|taskset|numactl"
    r"|singularity|apptainer|docker|podman|conda|uv)[\d.]*(\.(openmpi|mpich|hydra))?"
)
_WRITES = re.compile(
    r"""(>+|\b(tee|touch)( -a)? )\s*("[^"\n]*"|[^\s;|&"])+"""  # > "$here/log"
    r"""|^.*\bopen\(.*["'][wax][bt+]*["'].*$|^.*\.write_(text|bytes)\(.*$""",
    re.M,
)
_WRITES_IN_RUN_FOLDER = re.compile(
    r"""(?:>+|\b(?:tee|touch)(?: -a)? )\s*["']?(?:\./)?([\w.+@-]+)(?=["'\s;|&)]|$)"""  # > input.nml
    r"""|(?<![\w.])open\(\s*["']([^"'/\n]+)["'],\s*(?:mode=)?["'][wax][bt+]*["']"""
    r"""|\bPath\(\s*["']([^"'/\n]+)["']\)\.write_(?:text|bytes)\("""
)


def is_code(file: Path) -> bool:
    """Return whether a file is a script or a binary, as its suffix or its first bytes tell."""
    with file.open("rb") as stream:
        return file.suffix.lower() in _SCRIPTS or stream.read(4).startswith(_CODE_MARKS)


def script_position(command: Sequence[str]) -> int | None:
    """Return where a command names what its interpreter runs: the first word after any flags."""
    for i, word in enumerate(command if is_launcher(Path(command[0])) else ()):
        if re.fullmatch(rf"({_INTERPRETERS})[\d.]*", Path(word).name):
            return next((j for j in range(i + 1, len(command)) if command[j][:1] != "-"), None)
        if i and os.sep in word and not is_launcher(Path(word)):
            break  # The launcher starts this program, and what follows is the program's own.
    return None


def is_launcher(program: Path) -> bool:
    """An interpreter or the like: an update of it changes no model, and it differs among nodes."""
    return bool(_LAUNCHER.fullmatch(program.name))


def expand(
    names: Iterable[str | os.PathLike[str]] | str | os.PathLike[str], folder: Path
) -> list[Path]:
    """The files that a model's `watch` names. A folder stands for all that it holds."""
    files = []
    for name in [names] if isinstance(names, str | os.PathLike) else names:
        path = (folder / name).absolute()
        if not path.exists():
            raise ConfigError(f"watch: there is no file or folder {path}.")
        for file in path.rglob("*") if path.is_dir() else [path]:
            files += [file] * (file.is_file() and "__pycache__" not in file.parts)
            if len(files) > MAX_WATCHED:
                raise ConfigError(
                    f"{path} holds more than the limit of {MAX_WATCHED} files to watch."
                )
    return sorted(files)


def named_by(command: str, scripts: Iterable[Path], folder: Path, made: set[str]) -> list[Path]:
    """The files at `folder` that a command or its scripts name, and those that these name in turn.

    Files that a script writes, and leftovers of a run (called one of `made`), do not count.
    """
    seen = {Path(os.path.abspath(script)) for script in scripts}
    pending = [(command, folder), *((_script_text(script), script.parent) for script in seen)]
    found = []
    while pending:
        text, home = pending.pop()
        for name in _paths_read(text):
            for root in (home, folder):
                file = Path(os.path.abspath(root / name))
                foreign = os.path.isabs(name) and not file.is_relative_to(folder)
                passing = file.name in made or file.suffix == ".log" or is_launcher(file)
                if not (file in seen or foreign or passing) and os.path.isfile(file):
                    seen.add(file)
                    found.append(file)
                    pending.append((_script_text(file), file.parent))
    return sorted(found)


def _paths_read(text: str) -> set[str]:
    """Return the paths that a script names, less those that it only writes.

    A bare file name is written in the run's folder. A file of the same name in another folder is
    a different file, as in `sed ... "$here/input.nml" > input.nml`.
    """
    local = {match[match.lastindex or 0] for match in _WRITES_IN_RUN_FOLDER.finditer(text)}
    equilibrium = _WRITES_IN_RUN_FOLDER.sub(" ", text)
    written = {name for match in _WRITES.finditer(equilibrium) for name in _paths(match[0])}
    after_a_folder = r"""([^.]/|[/,]\s*["']|with_name\(["'])"""
    only_local = {
        name for name in local if not re.search(after_a_folder + re.escape(name), equilibrium)
    }
    return {
        name for name in _paths(equilibrium) if name.removeprefix("./") not in only_local
    } - written


def _script_text(file: Path) -> str:
    """Without comments, and with shell variables written out. Nothing if it is no script."""
    if file.stat().st_size > _SCRIPT_BYTES:
        return ""
    text = file.read_bytes().decode(errors="replace").removeprefix("\ufeff")
    if not text.startswith("#!") and file.suffix.lower() not in _SCRIPTS:
        return ""
    text = re.sub(r"(^|\s)#.*", "", text, flags=re.M)
    for name, value in re.findall(r"^\s*(?:export )?(\w+)=(.*)", text, re.M):
        parts = re.split(rf"\${name}\b|\$\{{{name}\}}", text, maxsplit=100)
        text = value.strip().replace('"', "").join(parts)[: 4 * _SCRIPT_BYTES]
    return re.sub(r"^\s*(?:import|from) (\w+)", r"\1.py", text, flags=re.M)


def _paths(text: str) -> Iterator[str]:
    """Whatever could be a path. What comes before it may be a variable, so each tail counts too."""
    quoted = re.findall(r"""(?<=["'])[^"'\n\0]+(?=["'])""", text)
    for word in [*re.findall(r"[\w./+@-]+", text), *quoted]:
        parts = word.split("/")
        yield from ("/".join(parts[i:]) for i in range(len(parts)) if parts[-1])


def fingerprint(description: object, files: Iterable[Path]) -> str:
    """Line ends do not count."""
    digest = hashlib.sha256(repr(description).encode())
    for path in files:
        own = hashlib.sha256()
        with path.open("rb") as file:
            while block := file.read(2**22):
                while block.endswith(b"\r") and (more := file.read(1)):
                    block += more
                own.update(block.replace(b"\r\n", b"\n"))
        digest.update(own.digest())
    return digest.hexdigest()[:16]
