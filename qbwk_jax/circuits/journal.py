"""A file of the jobs that a run has sent and of their answers, from which it can be replayed."""

import json
from pathlib import Path
from typing import Any

from qbwk_jax.base.errors import InputError
from qbwk_jax.circuits.stepping import Request
from qbwk_jax.store import durable

_KIND, _FORMAT = "qbwk journal", 1


class Journal:
    """One JSON value in a line: a header, and then an entry when a job is sent or answered."""

    def __init__(self, path: Path, run: str) -> None:
        self.path, self._entries = path, dict[int, dict[str, Any]]()
        header = {"kind": _KIND, "format": _FORMAT, "run": run}
        try:
            content = (durable.read(path) or b"").removeprefix(b"\xef\xbb\xbf")
            if content.strip():
                self._read(content, header)
            else:
                durable.write(path.parent, {path.name: _line(header)})
        except OSError as error:
            raise InputError(f"Cannot keep a journal in {path}: {error.strerror}.") from None

    @property
    def answered(self) -> int:
        return sum("ones" in entry for entry in self._entries.values())

    @property
    def is_empty(self) -> bool:
        return not self._entries

    def entry(self, job: int) -> dict[str, Any]:
        """What is known of a job: what it `asked`, its `id`, and its `ones` once answered."""
        entry = self._entries.get(job, {})
        return entry and entry | {"asked": [Request(*request) for request in entry["asked"]]}

    def note(self, job: int, requests: list[Request], **known: Any) -> None:
        entry = {"job": job, "asked": [list(request) for request in requests], **known}
        durable.append(self.path, _line(entry))
        self._entries[job] = entry

    def _read(self, content: bytes, header: dict[str, Any]) -> None:
        lines = [line for line in content.splitlines() if line.strip()]
        found, *entries = map(_parsed, lines)
        if found is None or found.get("kind") != _KIND:
            raise InputError(f"{self.path} is not a journal of run_on. Choose another file.")
        if found.get("format") != _FORMAT:
            raise InputError(f"{self.path} was written by a later release. Upgrade qbwk-jax.")
        if found != header:
            raise InputError(
                f"{self.path} is the journal of another run: the problem, the policy, the horizon, "
                "the checkpoints or the key differ. Choose another file."
            )
        for number, entry in enumerate(entries, 2):
            if entry is not None and {"job", "asked"} <= entry.keys():
                self._entries[entry["job"]] = entry
            elif number < len(lines):
                raise InputError(f"{self.path}, line {number} is damaged.")
            else:  # A power cut can tear only the last line.
                lines.pop()
        if (whole := b"".join(line + b"\n" for line in lines)) != content:
            durable.write(self.path.parent, {self.path.name: whole})


def _line(value: dict[str, Any]) -> bytes:
    return json.dumps(value).encode() + b"\n"


def _parsed(line: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(line)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None
