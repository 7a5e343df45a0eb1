"""Shots that a Qiskit sampler answers: Aer's, and that of an offline fake back end."""

import json

import jax
import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from scipy import stats

import qbwk_jax as qb
from qbwk_jax.circuits.device import _next_job
from qbwk_jax.circuits.journal import Journal
from qbwk_jax.circuits.sampler import Packing, Sampler, jobs_of
from qbwk_jax.circuits.stepping import Request
from qbwk_jax.quantum.faults import Faults
from tests.support import agrees, keys, standard_error

COINS = qb.Problem.bernoulli([0.37, 0.33], [[0.6, 0.3]], [0.5])
POLICY = qb.policy("q-shots", noise="learn", batch=0.3)
QPU = qb.QPU(0.02, (0.02, 0.06))


def aer(seed=1):
    faults = NoiseModel(basis_gates=["u", "cx"])
    faults.add_all_qubit_quantum_error(depolarizing_error(0.02, 1), "u")
    faults.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.06, 0.94]]))
    return SamplerV2(seed=seed, options={"backend_options": {"noise_model": faults}})


def answered(sampler, requests, job=0):
    with sampler.reseeded(job):
        return sampler.ones(sampler.send(requests), requests)


def plausible(ones, shots, chance):
    return stats.binomtest(ones, shots, float(chance)).pvalue > 1e-6


class Turning:
    """Turns each query further, as a miscalibrated rotation would."""

    def __init__(self, sampler, turn):
        self.sampler, self.turn = sampler, turn

    def run(self, pubs):
        turned = []
        for circuit, _, shots in pubs:
            own, sign = circuit.copy_empty_like(), 1
            for step in circuit.data:
                if (
                    step.name == "barrier"
                ):  # A query is a rotation about y, and its inverse follows.
                    own.ry(2 * sign * self.turn, 0)
                    sign = -sign
                own.append(step)
            turned.append((own, None, shots))
        return self.sampler.run(turned)


@pytest.mark.parametrize("turn", [0.0, 0.03])
def test_aer_with_the_same_faults_has_the_law_of_the_qpu(turn):
    lengths = (1, 3, 9, 21, 2, 8) if turn == 0 else (1, 3, 9, 21, 2)
    requests = [Request(0, row, length, 4000 + length) for length in lengths for row in (0, 1)]
    ones = answered(Sampler(Turning(aer(), turn) if turn else aer(), COINS, None), requests)
    faults = Faults(QPU.noise, QPU.readout, np.array([turn]))
    angles = np.arcsin(np.sqrt(faults.turned(np.array([[0.37], [0.6]]))[0]))[:, 0]
    for (_, row, length, shots), count in zip(requests, ones, strict=True):
        ideal = np.sin(length * angles[row]) ** 2 if length % 2 else length % 4 == 0
        assert plausible(count, shots, faults.chance(1.0 * ideal, np.array(length)))


def test_a_tables_oracles_and_a_users_own_gates_have_their_means():
    table, own = (
        qb.load("pricing"),
        qb.quantum.Preparation(np.kron([[0.8, -0.6], [0.6, 0.8]], np.eye(2)), 1),
    )
    scaled = np.asarray(table.outcomes.means() / table.outcomes.largest()[:, None])[:, 1]
    for problem, means in ((table, scaled), (qb.Problem.bernoulli([0.5, own]), [0.36])):
        requests = [Request(1, row, n, 3000) for row in range(len(means)) for n in (5, 2, 4)]
        ones = answered(Sampler(StatevectorSampler(seed=1), problem, None), requests)
        assert ones[1::3] == [0] * len(means) and ones[2::3] == [3000] * len(means)
        for count, mean in zip(ones[::3], means, strict=True):
            assert plausible(count, 3000, np.sin(5 * np.arcsin(mean**0.5)) ** 2)


def test_a_seeded_simulator_gives_each_job_new_numbers_and_keeps_its_seed():
    given, single = aer(), [Request(0, 0, 1, 1)]
    sampler = Sampler(given, COINS, None)
    assert plausible(sum(answered(sampler, single, job)[0] for job in range(60)), 60, 0.363)
    assert given.seed == 1


def test_a_job_has_one_number_of_shots_and_keeps_to_the_limit():
    rng = np.random.default_rng(0)
    for _ in range(100):
        wanted = np.ceil(10 ** rng.uniform(0, 6, rng.integers(1, 9))).astype(int).tolist()
        requests = [Request(arm, 0, 3, shots) for arm, shots in enumerate(wanted)]
        shots, copies = packing = Packing.of(requests)
        assert all(shots * n >= own for n, own in zip(copies, wanted, strict=True))
        assert packing.total <= 1.25 * sum(wanted) and max(copies) <= 32
        jobs = list(jobs_of(requests, 300_000, together=True))
        assert max(Packing.of(job).total for job in jobs) <= 300_000
        assert sum(request.shots for job in jobs for request in job) == sum(wanted)


def test_a_journal_survives_a_torn_line_and_refuses_what_is_not_its_own(tmp_path):
    path, asked = tmp_path / "run.jsonl", [Request(0, 0, 3, 10)]
    Journal(path, "one").note(0, asked, id="a", ones=[4])
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n") + b'{"job": 1, "as')
    Journal(path, "one").note(1, asked, id="b")
    journal = Journal(path, "one")
    assert journal.entry(0)["ones"] == [4] and journal.entry(1)["id"] == "b"
    with pytest.raises(qb.InputError, match="other shots"):
        _next_job(None, journal, 0, [Request(0, 0, 5, 10)], 100)
    with pytest.raises(qb.InputError, match="another run"):
        Journal(path, "two")
    path.write_text("my notes")
    with pytest.raises(qb.InputError, match="not a journal"):
        Journal(path, "one")
    assert path.read_text() == "my notes"


@pytest.mark.parametrize(
    ("sampler", "name", "words"),
    [(aer(), "q-ucb", "single shots"), ("aer", "q-shots", "SamplerV2")],
)
def test_what_cannot_run_is_refused(sampler, name, words):
    with pytest.raises(qb.InputError, match=words):
        qb.run_on(sampler, COINS, qb.policy(name), 100, jax.random.key(0))


class Flaky(SamplerV2):
    """One of its jobs raises when it is first asked for its result."""

    def __init__(self, at=None, error=None):
        super().__init__(seed=3)
        self.sent, self.at, self.error = 0, at, error

    def run(self, pubs):
        job, self.sent = super().run(pubs), self.sent + 1
        if self.sent == self.at:

            def fail():
                if self.error is RuntimeError:
                    job.status = lambda: "ERROR"
                else:
                    del job.result
                raise self.error

            job.result()
            job.result = fail
        return job


@pytest.mark.slow
@pytest.mark.parametrize(("error", "again"), [(RuntimeError, 1), (KeyboardInterrupt, 0)])
def test_a_run_resumes_and_pays_for_no_answer_twice(error, again, capsys):
    whole = qb.run_on(Flaky(), COINS, POLICY, 3000, jax.random.key(0))
    assert "Expect about" in capsys.readouterr().err
    sampler = Flaky(9, error)
    with pytest.raises(error) as raised:
        qb.run_on(sampler, COINS, POLICY, 3000, jax.random.key(0))
    (note,) = raised.value.__notes__
    journal = note.split("journal='")[1].split("'")[0]
    resumed = qb.run_on(sampler, COINS, POLICY, 3000, jax.random.key(0), journal=journal)
    assert "8 jobs" in note and sampler.sent == whole.info["jobs"] + again
    assert resumed.regret == whole.regret and resumed.info["noise"] == whole.info["noise"]


@pytest.mark.slow
def test_nothing_is_sent_without_consent():
    sampler, seen = Flaky(), []
    with pytest.raises(qb.InputError, match="not confirmed"):
        qb.run_on(sampler, COINS, POLICY, 3000, jax.random.key(0), confirm=seen.append)
    assert sampler.sent == 0
    run = qb.run_on(sampler, COINS, POLICY, 3000, jax.random.key(0))
    assert seen[0].jobs[0] / 1.5 < run.info["jobs"] < 1.5 * seen[0].jobs[1]


@pytest.mark.slow
def test_aer_gives_the_simulators_regret():
    runs = [qb.run_on(aer(i), COINS, POLICY, 30_000, key) for i, key in enumerate(keys(16))]
    simulated = qb.sweep(COINS, POLICY, 30_000, 256, qpu=QPU)
    for part in (lambda run: run.regret, lambda run: run.info["noise"]):
        own, expected = np.array([part(run) for run in runs]), part(simulated)
        assert agrees(own, expected.mean(), standard_error(expected) * 2)


@pytest.mark.slow
def test_a_fake_back_end_gets_its_own_gates_and_every_query(tmp_path):
    from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    backend, journal = FakeManilaV2(), tmp_path / "run.jsonl"
    sampler = RuntimeSampler(backend)
    counted = Sampler(sampler, COINS, None)._circuit(0, 0, 21).count_ops()
    assert counted["sx"] == 42 and set(counted) <= {"barrier", *backend.operation_names}
    run = qb.run_on(sampler, COINS, POLICY, 1000, jax.random.key(0), journal=journal)
    answers = [line for line in map(json.loads, journal.read_text().splitlines()) if "ones" in line]
    paid = sum(
        length * shots for line in answers for _, row, length, shots in line["asked"] if not row
    )
    assert len(answers) == run.info["jobs"] > 3 and 0 < paid <= run.ledger.coherent_reward_queries
