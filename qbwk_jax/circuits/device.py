"""One run whose shots a Qiskit sampler answers."""

import dataclasses
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.circuits.export import require_qiskit
from qbwk_jax.circuits.journal import Journal
from qbwk_jax.circuits.stepping import Request, SteppedRun
from qbwk_jax.files.grids import GridPolicy
from qbwk_jax.learners.circuits import bare_shots, circuits_of, takes_tests
from qbwk_jax.numerics.randomness import seed_key, typed
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.door import features_of_policy, own_batch
from qbwk_jax.policies.protocol import BasePolicy, Policy
from qbwk_jax.problems.problem import Problem, features_of
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.simulation.job import Job, checked_problem, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.simulation.world import IMPOSSIBLE_ACTION
from qbwk_jax.store import layout

if TYPE_CHECKING:
    from qbwk_jax.circuits.sampler import Sampler

_LIKELY_NOISE = (0.001, 0.01, 0.05)
_MARGIN = 1.25  # Three runs seldom span a fourth.


@dataclasses.dataclass(frozen=True)
class Forecast:
    """What three simulated rehearsals took, with a margin on either side."""

    jobs: tuple[int, int]
    shots: tuple[int, int]
    longest: int  # The queries in one shot.
    answered: int  # The jobs that the journal already holds.

    def __str__(self) -> str:
        jobs, shots = ("{:,} to {:,}".format(*span) for span in (self.jobs, self.shots))
        known = f" The journal already answers {self.answered:,}." if self.answered else ""
        return (
            f"Expect about {jobs} jobs, one after another, and {shots} shots in all, of up to "
            f"{self.longest:,} queries each.{known}"
        )


def run_on(
    sampler: Any,
    problem: Problem,
    policy: BasePolicy,
    horizon: int,
    key: PRNGKeyArray,
    *,
    journal: str | os.PathLike[str] | None = None,
    confirm: Callable[[Forecast], bool] | None = None,
    backend: Any = None,
    batch: float | None = None,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    most_shots: int = 10_000_000,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """Run `q-shots` once, with a Qiskit `SamplerV2` answering its shots. It has met no real device.

    The run goes in blocks. On IBM's service a block's circuits are one job, and elsewhere each is
    its own. Samples, rewards and costs are still drawn from the problem. It needs the extra
    `circuits`.

    Args:
        sampler: such as Aer's, a `BackendSamplerV2`, or that of IBM's runtime.
        problem: the truth, from which the oracles' gates are built.
        policy: one that takes single shots, such as `qb.policy("q-shots", noise="learn")`.
        horizon: T.
        key: decides all but the sampler's answers.
        journal: a file that keeps every answer. Give it again to resume. By default it is a
            temporary file, which an error names, and which is deleted once the run has ended.
        confirm: is given the forecast of `jobs` and `shots` before anything is sent, and must
            return True. By default the forecast is printed, and the run starts.
        backend: to transpile for; by default the sampler's own, if it has one.
        batch: ρ; by default the policy's own, or 0.05. A larger one sends fewer jobs.
        checkpoints: as for `simulate`.
        most_shots: in one job. A larger one is split. The default is IBM's limit.
        progress: called with the rounds that have been played, and the horizon.

    Returns:
        The run. Its `info` also has the `jobs` and the `shots` that the sampler was sent.
    """
    require_qiskit()
    from qbwk_jax.circuits.sampler import Sampler

    horizon, key = whole_number("horizon", horizon, 1, limits.HORIZON), typed(key)
    most_shots = whole_number("most_shots", most_shots, 1, limits.HORIZON)
    if batch is None:
        batch = (own_batch(policy) if isinstance(policy, Policy) else None) or DEFAULT_BATCH
    used = features_of(checked_problem(problem)) + features_of_policy(policy)
    features.require_together(features.RUN_ON, *used)
    prepare(problem, policy, horizon, checkpoints, batch=batch)
    rehearsals = [
        prepare(problem, policy, horizon, checkpoints, batch=batch, qpu=QPU(noise))
        for noise in _noises_to_rehearse(problem, policy)
    ]
    device, job = Sampler(sampler, problem, backend), rehearsals[0]
    record = Journal(_temporary() if journal is None else Path(journal), _identity(job, key))
    try:
        forecast = _forecast(rehearsals, key, device, most_shots, record.answered)
        if confirm is None:
            print(forecast, file=sys.stderr, flush=True)
        elif not confirm(forecast):
            raise InputError(f"The run was not confirmed, so nothing was sent. {forecast}")
        run = _played(SteppedRun(job, key), device, record, most_shots, progress, horizon)
    except BaseException as error:
        if not record.is_empty:
            error.add_note(
                f"The answers of {record.answered:,} jobs are kept. To resume, call run_on with "
                f"the same arguments and journal={str(record.path)!r}. If a job was too large, "
                "also give a lower most_shots."
            )
        elif journal is None:
            record.path.unlink()
        raise
    if journal is None:
        record.path.unlink()
    return run


def _noises_to_rehearse(problem: Problem, policy: BasePolicy) -> Sequence[Any]:
    circuits = circuits_of(policy, setting_of(problem, jnp.int32(2), in_blocks=True))
    if circuits is not None and not bare_shots(circuits):
        raise InputError(
            f"run_on sends single shots, and this policy asks {type(circuits.reward).__name__} for "
            "whole estimates. Use qb.policy('q-shots', noise='learn')."
        )
    if circuits is not None and takes_tests(circuits):
        features.require_together(features.TESTS, features.RUN_ON)
    if circuits is None or getattr(circuits.reward, "learns_noise", None):
        return _LIKELY_NOISE
    return [0.0 if circuits.reward.noise is None else circuits.reward.noise] * 3


def _temporary() -> Path:
    descriptor, name = tempfile.mkstemp(".jsonl", "qbwk-journal-")
    os.close(descriptor)
    return Path(name)


def _identity(job: Job, key: PRNGKeyArray) -> str:
    policy = layout.policy_identity(GridPolicy("", job.policy, None))["digest"]
    numbers = job.problem, job.horizon, job.checkpoints, job.batch, jax.random.key_data(key)
    return layout.digest([policy, *jax.tree.leaves(numbers)])


def _forecast(
    rehearsals: list[Job], key: PRNGKeyArray, device: "Sampler", most_shots: int, answered: int
) -> Forecast:
    from qbwk_jax.circuits.sampler import Packing, jobs_of

    def rehearsed(job: Job, index: int) -> Iterator[list[Request]]:
        run = SteppedRun(job, seed_key(key, index))
        while not run.done:
            yield from jobs_of(run.requests(), most_shots, device.takes_blocks)
            run.advance()

    sent = [list(rehearsed(job, index)) for index, job in enumerate(rehearsals)]
    by_length = sorted((r for jobs in sent for job in jobs for r in job), key=lambda r: r.length)
    for request in {request[:2]: request for request in by_length}.values():
        device.require_short(request)
    jobs = [len(own) for own in sent]
    shots = [sum(Packing.of(job).total for job in own) for own in sent]
    longest = by_length[-1].length if by_length else 0
    return Forecast(_span(jobs), _span(shots), longest, answered)


def _span(counts: list[int]) -> tuple[int, int]:
    return round(min(counts) / _MARGIN), round(max(counts) * _MARGIN)


def _played(
    run: SteppedRun,
    device: "Sampler",
    journal: Journal,
    most_shots: int,
    progress: Callable[[int, int], None] | None,
    horizon: int,
) -> Run:
    from qbwk_jax.circuits.sampler import Packing, remaining

    jobs = shots = 0
    while not run.done:
        left = run.requests()
        asked, ones = {request[:3]: request for request in left}, dict.fromkeys(left, 0)
        while left:
            sent, counts = _next_job(device, journal, jobs, left, most_shots)
            for part, count in zip(sent, counts, strict=True):
                ones[asked[part[:3]]] += count
            jobs, shots = jobs + 1, shots + Packing.of(sent).total
            left = remaining(left, sent) or []
        run.advance(ones)
        if progress is not None:
            progress(run.rounds, horizon)
    result = run.result()
    if np.isnan(result.regret):
        raise InputError(IMPOSSIBLE_ACTION)
    totals: dict[str, Any] = {"jobs": np.array(jobs), "shots": np.array(shots)}
    return dataclasses.replace(result, info=result.info | totals)


def _next_job(
    device: "Sampler", journal: Journal, job: int, left: list[Request], most_shots: int
) -> tuple[list[Request], list[int]]:
    """Some of the requests that are `left`, and their answers. Only an answer fixes the split."""
    from qbwk_jax.circuits.sampler import first_job, remaining

    entry = journal.entry(job)
    sent, name, ones = entry.get("asked", []), entry.get("id"), None
    if entry and remaining(left, sent) is None:
        raise InputError(
            f"Job {job + 1} in {journal.path} asked for other shots than the run does now. Resume "
            "it with the versions of qbwk-jax and JAX, and on the machine, that started it."
        )
    if "ones" in entry:
        return sent, entry["ones"]
    with device.reseeded(job):
        if name is None or (ones := device.recovered(name, sent)) is None:
            sent = first_job(left, most_shots, device.takes_blocks)
            name = device.send(sent)
            journal.note(job, sent, id=name)
            ones = device.ones(name, sent)
    journal.note(job, sent, id=name, ones=ones)
    device.forget(name)
    return sent, ones
