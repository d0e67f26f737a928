"""A study's finished replicates, appended to a file of JSON lines. Nothing in it is executed."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bayeslong.engine.resample import Replicate
from bayeslong.errors import FileError

_FORMAT, _VERSION = "bayeslong study", 1
_REMEDY = "Give another path, or delete the file to start afresh."


class Checkpoint:
    """The first line holds the seed, and each later line one replicate of one setting.

    Attributes
    ----------
    seed
        That of the study which began the file, or None if there is no file yet.
    done
        The saved replicates, by the key of their setting and then by number.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.seed: np.random.SeedSequence | None = None
        self.done: dict[str, dict[int, Replicate]] = {}
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise self.refusal(f"cannot be read ({error.strerror})") from None
        # What follows the last line break is a write that was cut short.
        self._length = content.rfind(b"\n") + 1
        if content:
            self._parse(content[: self._length].splitlines())

    def refusal(self, cause: str) -> FileError:
        return FileError(f"The checkpoint {str(self.path)!r} {cause}. {_REMEDY}")

    def _parse(self, lines: list[bytes]) -> None:
        try:
            header = json.loads(lines[0])
            recognised = header["format"] == _FORMAT and header["version"] == _VERSION
            self.seed = np.random.SeedSequence(header["entropy"], spawn_key=header["spawn_key"])
        except (ValueError, LookupError, TypeError):
            recognised = False
        if not recognised:
            raise self.refusal(f"is not a study's checkpoint of version {_VERSION}")
        for line_number, line in enumerate(lines[1:], 2):
            try:
                entry = json.loads(line)
                replicate = Replicate(int(entry["replicate"]), entry["value"], entry["error"])
                self.done.setdefault(entry["setting"], {})[replicate.number] = replicate
            except (ValueError, LookupError, TypeError):
                raise self.refusal(f"is damaged in line {line_number}") from None

    def begin(self, seed: np.random.SeedSequence) -> None:
        """Start the file, or check that it belongs to `seed` and drop any unfinished line."""
        try:
            if self.seed is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                entropy = np.array(seed.entropy, dtype=object).tolist()
                header = {"entropy": entropy, "spawn_key": seed.spawn_key}
                self._write([{"format": _FORMAT, "version": _VERSION, **header}])
            elif np.array_equal(self.seed.generate_state(4), seed.generate_state(4)):
                os.truncate(self.path, self._length)
            else:
                raise self.refusal("was written with another random_seed")
        except OSError as error:
            raise self.refusal(f"cannot be written ({error.strerror})") from None

    def _write(self, entries: list[dict[str, Any]]) -> None:
        with self.path.open("a", encoding="utf-8", newline="\n") as file:
            file.write("".join(json.dumps(entry, default=int) + "\n" for entry in entries))

    def add(self, setting: str, batch: list[Replicate]) -> None:
        self._write(
            [
                {"setting": setting, "replicate": x.number, "value": x.value, "error": x.error}
                for x in batch
            ]
        )
