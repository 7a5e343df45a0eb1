"""All that we assume of a Qiskit `SamplerV2`: its circuits, its jobs and its results."""

import contextlib
import functools
import numbers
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
from qbwk_jax.circuits.stepping import Request
from qbwk_jax.problems.problem import Problem

_SPARE = 0.1  # The share of shots that may be run beyond those that were asked for.
_MOST_COPIES = 32
_SEEDS = (
    ("_seed",),
    ("options", "seed_simulator"),
    ("options", "simulator", "seed_simulator"),
    ("options", "run_options", "seed_simulator"),
)
_GONE = (404, 410)  # HTTP's codes.
_UNANSWERED: dict[str, Any] = {}  # By id, so that a run that is resumed in this process finds them.


class UnusableResultError(RuntimeError):
    """A job has ended, with other results than it was asked for."""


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


def first_job(requests: list[Request], most_shots: int, together: bool) -> list[Request]:
    """All the requests if they go `together` and fit, or else as much of the first as does."""
    if together and Packing.of(requests).total <= most_shots:
        return requests
    return [requests[0]._replace(shots=min(most_shots, requests[0].shots))]


def remaining(requests: list[Request], sent: list[Request]) -> list[Request] | None:
    """What is still to be asked, or None if `sent` is no part of the requests."""
    left = {request[:3]: request.shots for request in requests}
    for part in sent:
        left[part[:3]] = left.get(part[:3], 0) - part.shots
    if not sent or min(left.values()) < 0:
        return None
    return [Request(*circuit, shots) for circuit, shots in left.items() if shots]


def jobs_of(requests: list[Request], most_shots: int, together: bool) -> Iterator[list[Request]]:
    while requests:
        yield (job := first_job(requests, most_shots, together))
        requests = remaining(requests, job) or []


class Sampler:
    def __init__(self, sampler: Any, problem: Problem, backend: Any) -> None:
        if not callable(getattr(sampler, "run", None)) or hasattr(sampler, "target"):
            raise InputError(
                "run_on needs a Qiskit SamplerV2, such as qiskit_aer.primitives.SamplerV2() or "
                f"qiskit.primitives.BackendSamplerV2(backend=...), not {type(sampler).__name__}."
            )
        self._sampler, self._backend = sampler, _backend_of(sampler) if backend is None else backend
        twirling = _part(_part(sampler, "options"), "twirling")
        if any(_part(twirling, switch) is True for switch in ("enable_gates", "enable_measure")):
            raise InputError(
                "run_on cannot use twirling, which rounds the shots up and merges a coin's "
                "queries. Set the sampler's options.twirling.enable_gates and enable_measure to "
                "False. Nothing was sent."
            )
        self._service: Any = getattr(self._backend, "service", None)
        # Only a cloud's queue makes a job dear. Aer gives a job's circuits the same random numbers.
        self.takes_blocks = callable(getattr(self._service, "job", None))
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
        packing, results = Packing.of(requests), _UNANSWERED[name].result()
        try:
            bits = [np.ravel(result.data[gates.REGISTER].array) & 1 for result in results]
        except (TypeError, KeyError, AttributeError):
            bits = []
        if [part.size for part in bits] != [packing.shots] * sum(packing.copies):
            raise UnusableResultError(
                f"The sampler was asked for {packing.shots:,} shots of {sum(packing.copies)} "
                f"circuits, and gave {[part.size for part in bits]}."
            )
        parts = np.split(np.concatenate(bits), np.cumsum(packing.copies)[:-1] * packing.shots)
        return [int(part[: own.shots].sum()) for part, own in zip(parts, requests, strict=True)]

    def recovered(self, name: str, requests: list[Request]) -> list[int] | None:
        """The answer of a job that an earlier call sent, or None if it will never come."""
        try:
            if name not in _UNANSWERED and self.takes_blocks:
                _UNANSWERED[name] = self._service.job(name)
        except Exception as error:
            if not _is_gone(error):
                raise
        if name not in _UNANSWERED:
            message = f"The job {name} was sent but cannot be found, so it is sent again."
            warnings.warn(message, InputWarning, stacklevel=5)
            return None
        try:
            return self.ones(name, requests)
        except Exception as error:
            if _may_yet_answer(_UNANSWERED[name], error):
                raise
        self.forget(name)
        return None

    def forget(self, name: str) -> None:
        _UNANSWERED.pop(name, None)

    @contextlib.contextmanager
    def reseeded(self, job: int) -> Iterator[None]:
        """A simulator with a fixed seed would give every job the same random numbers."""
        with contextlib.ExitStack() as stack:
            places = [
                (functools.reduce(_part, path, self._sampler), name) for *path, name in _SEEDS
            ]
            backends = {id(one): one for one in (self._backend, _backend_of(self._sampler))}
            places += [(_part(one, "options"), "seed_simulator") for one in backends.values()]
            for holder, name in places:
                if isinstance(seed := _part(holder, name), numbers.Integral):
                    store: Any = operator.setitem if isinstance(holder, dict) else setattr
                    stream = np.random.default_rng([int(seed) % 2**64, job])
                    is_shared = isinstance(self._sampler, StatevectorSampler)  # By its circuits.
                    # Aer gives a job's shots the seeds that follow its own, so they lie far apart.
                    store(holder, name, stream if is_shared else int(stream.integers(1, 2**62)))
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


def _is_gone(error: Exception) -> bool:
    is_named = isinstance(error, LookupError) or "NotFound" in type(error).__name__
    return is_named or getattr(error, "status_code", None) in _GONE


def _may_yet_answer(job: Any, error: Exception) -> bool:
    """Whether `error` is a lost connection or the like, after which the same job is asked again."""
    if isinstance(error, UnusableResultError) or _is_gone(error):
        return False
    status = job.status() if hasattr(job, "status") else "ERROR"
    status = getattr(status, "name", status)
    in_transit = isinstance(error, OSError) or hasattr(error, "status_code")
    return in_transit if status == "DONE" else status not in ("ERROR", "CANCELLED")
