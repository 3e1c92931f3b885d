"""Our side of each row. The first release can run all of them but "energy"."""

import jax
import numpy as np

import jaxdet as jd
from experiments.benchmarks import setting as s

# Name: the baselines' function, our trials, and the random words of a trial under both hypotheses.
WORK = {
    "LRT": ("equal", 3 * 10**7, 6),
    "LMPT": ("equal", 3 * 10**7, 6),
    "LMPTRS": ("equal", 3 * 10**7, 8),
    "GLRT": ("equal", 4 * 10**6, 6),
    "GLRTRS": ("equal", 4 * 10**6, 8),
    "EfficientScore": ("equal", 10**7, 8),
    "unequal": ("unequal", 10**6, s.N_SENSORS),
    "energy": ("energy", 10**6, s.N_SENSORS),
    "ELMPTRS": ("enhanced", 10**4, s.ROUNDS * s.N_SENSORS // 2),
    "Reputation": ("reputation", 2000, s.ROUNDS * s.N_SENSORS // 2),
}


def experiment(name, n_sensors=s.N_SENSORS):
    """The detector, the scenario and the number of rounds."""
    if name == "energy":
        observation, attack = jd.Energy(s.SAMPLES), jd.FlipAttack(s.FRACTION, s.FLIP_PROB)
        network = jd.Network(s.EDGES, n_sensors, gain=s.GAINS, observation=observation, loss=s.LOSS)
        return jd.BayesLRT(sparsity=1.0, attack=attack), jd.Scenario(network, 1.0, attack), None
    noise_var = np.linspace(*s.NOISE_VARS[[0, -1]], n_sensors) if name == "unequal" else 1.0
    references = s.tables(name).references * n_sensors // s.N_SENSORS
    network = jd.Network(
        s.EDGES, n_sensors, n_reference=references, signal_var=s.SNR, noise_var=noise_var
    )
    if name in ("ELMPTRS", "Reputation"):
        attack = jd.FlipAttack(s.FRACTION, s.FILTER_FLIP_PROB)
        scenario = jd.Scenario(network, s.SPARSITY, attack, placement="exact")
        settings = {"fraction": s.FRACTION, "tolerance": s.TOLERANCE} if name == "ELMPTRS" else {}
        return getattr(jd, name)(s.PFA, **settings), scenario, s.ROUNDS
    attack = jd.FlipAttack(s.FRACTION, s.FLIP_PROB)
    settings = {"sparsity": s.SPARSITY, "attack": attack} if name == "LRT" else {}
    detector = getattr(jd, "LMPTRS" if name == "unequal" else name)(s.PFA, **settings)
    return detector, jd.Scenario(network, s.SPARSITY, attack), None


def ours(detector, scenario, rounds, trials):
    """The alarms under both hypotheses in the last round."""
    result = jd.simulate(jax.random.key(0), detector, scenario, trials=trials, rounds=rounds)
    return np.array([result.false_alarms.ravel()[-1], result.detections.ravel()[-1]])


def label(name):
    if name in ("ELMPTRS", "Reputation"):
        return f"{name}, {s.ROUNDS} rounds"
    names = {"unequal": "LMPTRS, unequal sensors", "energy": "BayesLRT, energy sensors with loss"}
    return names.get(name, name)
