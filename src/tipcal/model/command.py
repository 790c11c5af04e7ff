"""Rewriting an external program's command, so that it works from the new folder of each run.

The user writes the command relative to the model file's folder. The program, and any scripts or
binaries among its arguments, get absolute paths: code stays where it is, because it may find its
modules and libraries from its own path. Any other file that an argument names is copied into the
run's folder, because there is no telling whether the program reads it or overwrites it.
"""

import os
import shutil
from pathlib import Path

from tipcal.errors import ConfigError
from tipcal.model.base import MODEL_FOLDER
from tipcal.model.run_paths import existing_path, is_inside_folder, path_in_run_folder
from tipcal.model.scripts import files_read_by, is_code, is_launcher, script_position


class Command:
    """A program's command as each run gets it, with the files that it names.

    `inputs` has the source of each input that is already known, by its path in a run's folder.
    `generated` has the names of the files that tipcal or the program writes in that folder.
    """

    def __init__(self, words: list[str], inputs: dict[str, Path], generated: set[str]) -> None:
        self._generated = generated
        found_program = _find_program(words[0])
        program = os.path.abspath(found_program)
        self.words = [program]
        """The program and its arguments."""
        self.inputs = dict(inputs)
        """The given inputs, and the data files that the arguments name."""
        self.code = [Path(program)]
        """The program, and the scripts and binaries among its arguments."""
        self.named_files = [Path(found_program)]
        """The program, and all the existing files that its arguments name."""
        self._other_arguments: list[str] = []

        script_index = script_position(words)
        for i, word in enumerate(words[1:], start=1):
            if word in generated or not os.path.isfile(MODEL_FOLDER.get() / word):
                self._other_arguments.append(word)
                self.words.append(word)
                continue
            file = existing_path(word)
            self.named_files.append(file)
            if i == script_index or is_code(file):
                self.code.append(file)
                self.words.append(str(file))
            else:
                self.words.append(self._add_input(word, file))

    def files_to_watch(self, named_files: list[Path]) -> list[Path]:
        """Return the files that decide the results, given all those that the model names.

        These are `named_files` without launchers (interpreters, mpirun and the like), then any
        program that a launcher finds on the PATH, and then the files that scripts read.
        """
        files = [file for file in named_files if not is_launcher(file)]
        if is_launcher(self.code[0]) and (launched := self._launched_from_path()):
            files.append(launched)
        # An argument may itself be a script, as in `sh -c "..."`.
        text = " ".join(word for word in self._other_arguments if not os.path.isfile(word))
        generated_names = {Path(name).name for name in self._generated}
        return files + files_read_by(text, files, MODEL_FOLDER.get().absolute(), generated_names)

    def _launched_from_path(self) -> Path | None:
        """Return the first program on the PATH that an argument names, other than a launcher."""
        for word in self._other_arguments:
            program = shutil.which(word) if os.sep not in word else None
            if program and not is_launcher(Path(program)):
                return Path(program)
        return None

    def _add_input(self, word: str, file: Path) -> str:
        """Add a data file to `inputs`, and return the argument that names its copy."""
        run_path = path_in_run_folder(word)
        if run_path in self._generated and is_inside_folder(word):
            return word  # This is another spelling of a generated file, such as ./output.csv.
        is_taken = run_path in self._generated or not self.inputs.get(run_path, file).samefile(file)
        if is_taken:
            run_path = os.path.join(f"argument_{len(self.inputs)}", file.name)
        self.inputs[run_path] = file
        return word if run_path == os.path.normpath(word) else run_path


def _find_program(name: str) -> str:
    """Return the path of a program, which is looked for beside the model and then on the PATH."""
    folder = MODEL_FOLDER.get().absolute()
    program = shutil.which(folder / name) or shutil.which(name)
    if program is None:
        raise ConfigError(
            f"the program {name!r} is not an executable file in {folder} "
            "or on the PATH. Has it been built?"
        )
    return os.fspath(program)
