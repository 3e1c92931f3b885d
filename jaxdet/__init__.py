"""Distributed quantized detection of sparse signals under Byzantine attacks, in JAX.

After C. Quan, Y. S. Han, B. Geng and P. K. Varshney, IEEE Trans. Signal Process. 72 (2024), 57-69.
"""

from jaxdet.analysis.information import fisher_information
from jaxdet.analysis.planning import sensors_needed
from jaxdet.analysis.prediction import Prediction, deflection, predict, roc
from jaxdet.design.paper import paper_scenario
from jaxdet.detectors.base import Decision, Detector, detect
from jaxdet.detectors.classical import GLRT, LMPT, LRT
from jaxdet.detectors.efficient import EfficientScore
from jaxdet.detectors.enhanced import EGLRTRS, ELMPTRS
from jaxdet.detectors.estimates import cramer_rao_bound
from jaxdet.detectors.referenced import GLRTRS, LMPTRS
from jaxdet.detectors.reputation import Reputation
from jaxdet.model.attacks import Attack, FlipAttack
from jaxdet.model.network import Network, quantize
from jaxdet.model.pmfs import report_pmf
from jaxdet.model.reports import corrupt, sample_reports
from jaxdet.model.scenario import Scenario
from jaxdet.simulation.driver import simulate
from jaxdet.simulation.results import Simulation

__all__ = [
    "EGLRTRS",
    "ELMPTRS",
    "GLRT",
    "GLRTRS",
    "LMPT",
    "LMPTRS",
    "LRT",
    "Attack",
    "Decision",
    "Detector",
    "EfficientScore",
    "FlipAttack",
    "Network",
    "Prediction",
    "Reputation",
    "Scenario",
    "Simulation",
    "corrupt",
    "cramer_rao_bound",
    "deflection",
    "detect",
    "fisher_information",
    "paper_scenario",
    "predict",
    "quantize",
    "report_pmf",
    "roc",
    "sample_reports",
    "sensors_needed",
    "simulate",
]
