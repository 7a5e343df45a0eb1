"""All that we assume of a Qiskit `SamplerV2`: its circuits, its jobs and its results."""

import contextlib
import functools
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.transpiler import TranspilerError, generate_preset_pass_manager

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.circuits import gates
from qbwk_jax.circuits.export import outcomes_of
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.stepping import Request

_SPARE = 0.1  # The share of shots that may be run beyond those that were asked for.
_MOST_COPIES = 32
_SEEDS = (
    ("_seed",),
    ("options", "seed_simulator"),
    ("options", "simulator", "seed_simulator"),
    ("options", "run_options", "seed_simulator"),
)
_UNANSWERED: dict[str, Any] = {}  # By id, so that a run that is resumed in this process finds them.


class Packing(NamedTuple):
    """IBM's sampler wants the same shots for each circuit, so some are sent several times."""

    shots: int
    copies: list[int]

    @staticmethod
    def of(requests: list[Request]) -> "Packing":
        wanted = np.array([request.shots for request in requests])
        sizes = np.unique(-(-wanted[:, None] // np.arange(1, _MOST_COPIES + 1)))
        copies = -(-wanted[None] // sizes[:, None])
        totals = np.where(copies.max(axis=1) <= _MOST_COPIES, sizes * copies.sum(axis=1), np.inf)
        best = np.flatnonzero(totals <= max((1 + _SPARE) * wanted.sum(), totals.min()))[-1]
        return Packing(int(sizes[best]), copies[best].tolist())

    @property
    def total(self) -> int:
        return self.shots * sum(self.copies)


def jobs_of(requests: list[Request], most_shots: int) -> Iterator[list[Request]]:
    """A block is one job, unless that would hold more than `most_shots`."""
    if not requests:
        return
    if Packing.of(requests).total <= most_shots:
        yield requests
        return
    for request in requests:
        for done in range(0, request.shots, most_shots):
            yield [request._replace(shots=min(most_shots, request.shots - done))]


class Sampler:
    def __init__(self, sampler: Any, problem: Problem, backend: Any) -> None:
        if not callable(getattr(sampler, "run", None)) or hasattr(sampler, "target"):
            raise InputError(
                "run_on needs a Qiskit SamplerV2, such as qiskit_aer.primitives.SamplerV2() or "
                f"qiskit.primitives.BackendSamplerV2(backend=...), not {type(sampler).__name__}."
            )
        self._sampler, self._backend = sampler, _backend_of(sampler) if backend is None else backend
        self._oracles = {
            (arm, coordinate): gates.OracleGates.of(outcomes_of(problem, arm, coordinate))
            for arm in range(len(problem.arms))
            for coordinate in range(1 + len(problem.resources))
        }
        self._circuit = functools.lru_cache(1024)(self._built)
        self._transpile = None if self._backend is None else self._transpiler()

    def require_short(self, request: Request) -> None:
        gates.require_short(self._oracles[request[:2]], request.length)

    def send(self, requests: list[Request]) -> str:
        """Returns the job's id."""
        packing = Packing.of(requests)
        circuits = np.repeat(np.arange(len(requests)), packing.copies)
        pubs = [(self._circuit(*requests[index][:3]), None, packing.shots) for index in circuits]
        job = self._sampler.run(pubs)
        name = str(job.job_id()) if hasattr(job, "job_id") else f"local {id(job)}"
        _UNANSWERED[name] = job
        return name

    def ones(self, name: str, requests: list[Request]) -> list[int]:
        """Wait for a job. Shots beyond those that were asked for are not shown to the policy."""
        results, packing = list(_UNANSWERED[name].result()), Packing.of(requests)
        bits = [np.ravel(result.data[gates.REGISTER].array) & 1 for result in results]
        if [part.size for part in bits] != [packing.shots] * sum(packing.copies):
            del _UNANSWERED[name]
            raise RuntimeError(
                f"The sampler was asked for {packing.shots:,} shots of {sum(packing.copies)} "
                f"circuits, and gave {[part.size for part in bits]}."
            )
        parts = np.split(np.concatenate(bits), np.cumsum(packing.copies)[:-1] * packing.shots)
        return [int(part[: own.shots].sum()) for part, own in zip(parts, requests, strict=True)]

    def recovered(self, name: str, requests: list[Request]) -> list[int] | None:
        """The answer of a job that an earlier call sent, or None if it must be sent again."""
        service = getattr(self._backend, "service", None)
        if name not in _UNANSWERED and callable(getattr(service, "job", None)):
            _UNANSWERED[name] = service.job(name)  # type: ignore[union-attr]
        if name not in _UNANSWERED:
            message = f"The job {name} was sent but cannot be found, so it is sent again."
            warnings.warn(message, InputWarning, stacklevel=4)
            return None
        job = _UNANSWERED[name]
        try:
            return self.ones(name, requests)
        except Exception:
            if not _has_failed(job):  # Such as a lost connection: the answer may yet come.
                raise
        self.forget(name)
        return None

    def forget(self, name: str) -> None:
        _UNANSWERED.pop(name, None)

    @contextlib.contextmanager
    def reseeded(self, job: int) -> Iterator[None]:
        """A simulator with a fixed seed would give every job the same random numbers."""
        with contextlib.ExitStack() as stack:
            for *path, name in _SEEDS:
                holder = functools.reduce(_part, path, self._sampler)
                if type(seed := _part(holder, name)) is int:
                    store: Any = operator.setitem if isinstance(holder, dict) else setattr
                    stream = np.random.default_rng([seed, job])
                    is_shared = isinstance(self._sampler, StatevectorSampler)  # By its circuits.
                    store(holder, name, stream if is_shared else int(stream.integers(1, 2**31)))
                    stack.callback(store, holder, name, seed)
            yield

    def _built(self, arm: int, coordinate: int, length: int) -> QuantumCircuit:
        circuit = gates.separate_queries(self._oracles[arm, coordinate], length)
        return circuit if self._transpile is None else self._transpile(circuit)

    def _transpiler(self) -> Callable[[QuantumCircuit], QuantumCircuit]:
        """All oracles get the same qubits, since the policy learns one set of faults."""
        options = {"target": self._backend.target, "seed_transpiler": 0}
        widest = max(self._oracles.values(), key=lambda oracle: oracle.forward.num_qubits)
        try:
            placed = generate_preset_pass_manager(2, **options).run(
                gates.separate_queries(widest, 3)
            )
        except TranspilerError as error:
            raise InputError(f"The back end cannot run this problem's oracles: {error}") from None
        qubits = placed.layout and placed.layout.initial_index_layout(filter_ancillas=True)

        @functools.cache
        def passes(width: int) -> Any:
            return generate_preset_pass_manager(
                1, initial_layout=qubits and qubits[:width], **options
            )

        return lambda circuit: passes(circuit.num_qubits).run(circuit)


def _backend_of(sampler: Any) -> Any:
    """It is a property in Qiskit, a method in IBM's runtime, and private in Aer."""
    found = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    return found() if callable(found) else found


def _part(holder: Any, name: str) -> Any:
    return holder.get(name) if isinstance(holder, dict) else getattr(holder, name, None)


def _has_failed(job: Any) -> bool:
    status = job.status() if hasattr(job, "status") else "ERROR"
    return getattr(status, "name", status) in ("ERROR", "CANCELLED")
