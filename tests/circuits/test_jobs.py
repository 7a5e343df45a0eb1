"""Each job's own random numbers, and jobs that a mock of IBM's service cancels or loses."""

import types

import jax
import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.exceptions import RuntimeJobMaxTimeoutError, RuntimeJobNotFound
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qbwk_jax as qb
from qbwk_jax.circuits import sampler as samplers
from qbwk_jax.circuits.device import _next_job
from qbwk_jax.circuits.journal import Journal
from qbwk_jax.circuits.sampler import Sampler, remaining
from qbwk_jax.circuits.stepping import Request

COINS = qb.Problem.bernoulli([0.37, 0.37])
SEEDED = {
    "Aer's seed": lambda: SamplerV2(seed=1),
    "a NumPy seed": lambda: SamplerV2(seed=np.int64(1)),
    "backend_options": lambda: SamplerV2(options={"backend_options": {"seed_simulator": 1}}),
    "run_options": lambda: SamplerV2(options={"run_options": {"seed_simulator": 1}}),
    "from_backend": lambda: SamplerV2.from_backend(AerSimulator(seed_simulator=1)),
    "a back end's seed": lambda: BackendSamplerV2(backend=AerSimulator(seed_simulator=1)),
    "its options": lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
    "Qiskit's own": lambda: StatevectorSampler(seed=np.int32(1)),
    "the runtime's back end": lambda: RuntimeSampler(AerSimulator(seed_simulator=1)),
    "the runtime's options": lambda: RuntimeSampler(
        AerSimulator(), options={"simulator": {"seed_simulator": 1}}
    ),
}


def answers(sampler, path, blocks, most_shots=10**7):
    """Each job's requests and counts, as `run_on` would get them for these blocks."""
    device, journal, found = Sampler(sampler, COINS, None), Journal(path, "run"), []
    for block in blocks:
        left = block
        while left:
            found.append(_next_job(device, journal, len(found), left, most_shots))
            left = remaining(left, found[-1][0])
    return found


@pytest.mark.parametrize("way", SEEDED)
def test_each_way_of_seeding_gives_the_true_law_and_repeats(way, tmp_path):
    seeded = SEEDED[way]
    blocks = [[Request(0, 0, 1, 50), Request(1, 0, 1, 50)]] * 20
    found = answers(seeded(), tmp_path / "one", blocks)
    scores = (np.ravel([ones for _, ones in found]) - 50 * 0.37) / (50 * 0.37 * 0.63) ** 0.5
    assert abs(scores.mean()) < 4 / 40**0.5
    assert abs(scores.var(ddof=1) - 1) < 4 * (2 / 39) ** 0.5
    assert abs(np.corrcoef(scores[::2], scores[1::2])[0, 1]) < 4 / 20**0.5
    if way != "the runtime's back end":  # The runtime ignores that seed.
        assert answers(seeded(), tmp_path / "two", blocks[:2]) == found[:4]


@pytest.mark.parametrize("method", ["statevector", "matrix_product_state"])
def test_the_shots_of_a_noisy_aer_do_not_repeat(method, tmp_path):
    faults, seen = NoiseModel(basis_gates=["u", "cx"]), []
    faults.add_all_qubit_quantum_error(pauli_error([("X", 0.1), ("I", 0.9)]), "u")

    class Watched(SamplerV2):
        def run(self, pubs):
            job = super().run(pubs)
            seen.extend(np.ravel(part.data["marked"].array) for part in job.result())
            return job

    options = {"noise_model": faults, "method": method}
    sampler = Watched(seed=1, options={"backend_options": options})
    answers(sampler, tmp_path / "run", [[Request(0, 0, 1, 9000), Request(1, 0, 1, 3000)]])
    windows = np.lib.stride_tricks.sliding_window_view(np.concatenate(seen), 96)
    assert len(np.unique(windows, axis=0)) == len(windows) > 11_000


class Cloud:
    """IBM's sampler and service. It cancels a job of over `limit` shots, and bills the others."""

    def __init__(self, limit=10**9):
        self.limit, self.jobs, self.billed, self.mishap = limit, {}, 0, None
        self.backend = types.SimpleNamespace(service=self, target=FakeManilaV2().target)

    def run(self, pubs):
        (shots,) = {shots for _, _, shots in pubs}
        name, fits = f"job {len(self.jobs)}", shots * len(pubs) <= self.limit
        self.billed += shots * len(pubs) * fits
        bits = types.SimpleNamespace(array=np.ones(shots, int))
        read = types.SimpleNamespace(data={"marked": bits})
        job = self.jobs[name] = types.SimpleNamespace(job_id=lambda: name, mishap=self.mishap)
        self.mishap = None

        def result():
            if not fits:
                raise RuntimeJobMaxTimeoutError("It took too long.")
            return job.mishap() if job.mishap else [read] * len(pubs)

        job.result, job.status = result, lambda: "DONE" if fits else "ERROR"
        return job

    def job(self, name):
        if name not in self.jobs:
            raise RuntimeJobNotFound(name)
        return self.jobs[name]


BLOCKS = [[Request(0, 0, 1, 40), Request(1, 0, 3, 20)], [Request(0, 0, 3, 900)]]


def test_a_job_that_ran_out_of_time_is_split_anew(tmp_path):
    cloud = Cloud(limit=500)
    with pytest.raises(RuntimeJobMaxTimeoutError):
        answers(cloud, tmp_path / "run", BLOCKS)
    found = answers(cloud, tmp_path / "run", BLOCKS, most_shots=30)
    assert found[0][1] == [40, 20] and sum(ones[0] for _, ones in found[1:]) == 900
    assert cloud.billed == 960


def raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.filterwarnings("ignore:The job .* cannot be found")
@pytest.mark.parametrize(
    ("mishap", "after", "billed_twice"),
    [
        (lambda: None, "stays", 60),
        (lambda: [], "stays", 60),
        (raising(ValueError("It cannot be decoded.")), "stays", 60),
        (raising(ConnectionError()), "vanishes", 60),
        (raising(ConnectionError()), "heals", 0),
    ],
)
def test_a_lost_job_is_sent_again_and_a_late_one_is_not(mishap, after, billed_twice, tmp_path):
    cloud = Cloud()
    cloud.mishap = mishap
    for _ in range(1 + (after == "heals")):
        with pytest.raises((RuntimeError, ValueError, ConnectionError)):
            answers(cloud, tmp_path / "run", BLOCKS)
        samplers._UNANSWERED.clear()  # As in a new process.
    if after == "vanishes":
        cloud.jobs = {"another": None}
    elif after == "heals":
        cloud.jobs["job 0"].mishap = None
    assert [ones for _, ones in answers(cloud, tmp_path / "run", BLOCKS)] == [[40, 20], [900]]
    assert cloud.billed == 960 + billed_twice


@pytest.mark.parametrize("switch", ["enable_gates", "enable_measure"])
def test_twirling_is_refused_before_anything_is_sent(switch, monkeypatch):
    sampler = RuntimeSampler(FakeManilaV2(), options={"twirling": {switch: True}})
    monkeypatch.setattr(type(sampler), "run", lambda *_: pytest.fail("It was sent."))
    with pytest.raises(qb.InputError, match="twirling"):
        qb.run_on(sampler, COINS, qb.policy("q-shots"), 100, jax.random.key(0))
