from .analysis.divergences import blinding_fraction, chernoff_information, kl_divergence
from .analysis.guarantee import guarantee
from .analysis.information import efficiency, efficient_information, fisher_information
from .analysis.planning import sensors_needed
from .analysis.prediction import deflection, predict, roc
from .design.audit import Audit, audit
from .design.objectives import Objective
from .design.optimizers import optimize_attack, optimize_minimax, optimize_thresholds
from .design.paper import paper_scenario
from .design.verdict import Optimum
from .detectors.certified import Certified
from .detectors.classical import GLRT, LMPT, LRT, BayesLRT, CountingRule
from .detectors.cusum import Cusum
from .detectors.efficient import EfficientScore
from .detectors.enhanced import EGLRTRS, ELMPTRS
from .detectors.estimates import cramer_rao_bound
from .detectors.linear import LinearTest
from .detectors.mismatched import Mismatched
from .detectors.protocols import CountRule, Decision, Detector, detect
from .detectors.referenced import GLRTRS, LMPTRS
from .detectors.reputation import Reputation
from .files.scenarios import load_scenario, save_scenario
from .files.simulations import load_simulation, save_simulation
from .model.attacks import Attack, ChannelAttack, FlipAttack, InformedAttack
from .model.counts import Counts
from .model.delivery import corrupt
from .model.memory import Scheduled, StatefulAttack, Watchful
from .model.network import Network, bit_errors
from .model.observations import Energy, Gaussian, GeneralizedGaussian, MeanShift, Observation
from .model.pmfs import report_pmf
from .model.reports import Trial, sample_reports, sample_trial
from .model.scenario import Prediction, Scenario
from .model.words import decode, encode, quantize
from .montecarlo.estimate import estimate_rates
from .montecarlo.mean import Mean, estimate_mean
from .montecarlo.results import Simulation
from .montecarlo.run_lengths import run_lengths
from .montecarlo.simulate import simulate
from .montecarlo.sweep import sweep
from .recordings.baseline import Baseline, fit_baseline
from .recordings.calibration import Calibration, calibrate

__all__ = [
    "EGLRTRS",
    "ELMPTRS",
    "GLRT",
    "GLRTRS",
    "LMPT",
    "LMPTRS",
    "LRT",
    "Attack",
    "Audit",
    "Baseline",
    "BayesLRT",
    "Calibration",
    "Certified",
    "ChannelAttack",
    "CountRule",
    "CountingRule",
    "Counts",
    "Cusum",
    "Decision",
    "Detector",
    "EfficientScore",
    "Energy",
    "FlipAttack",
    "Gaussian",
    "GeneralizedGaussian",
    "InformedAttack",
    "LinearTest",
    "Mean",
    "MeanShift",
    "Mismatched",
    "Network",
    "Objective",
    "Observation",
    "Optimum",
    "Prediction",
    "Reputation",
    "Scenario",
    "Scheduled",
    "Simulation",
    "StatefulAttack",
    "Trial",
    "Watchful",
    "audit",
    "bit_errors",
    "blinding_fraction",
    "calibrate",
    "chernoff_information",
    "corrupt",
    "cramer_rao_bound",
    "decode",
    "deflection",
    "detect",
    "efficiency",
    "efficient_information",
    "encode",
    "estimate_mean",
    "estimate_rates",
    "fisher_information",
    "fit_baseline",
    "guarantee",
    "kl_divergence",
    "load_scenario",
    "load_simulation",
    "optimize_attack",
    "optimize_minimax",
    "optimize_thresholds",
    "paper_scenario",
    "predict",
    "quantize",
    "report_pmf",
    "roc",
    "run_lengths",
    "sample_reports",
    "sample_trial",
    "save_scenario",
    "save_simulation",
    "sensors_needed",
    "simulate",
    "sweep",
]
