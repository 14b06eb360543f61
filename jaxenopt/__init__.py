"""Ensemble gradients for robust optimisation, in JAX."""

import importlib
from types import ModuleType

from jaxenopt import problems
from jaxenopt._version import __version__
from jaxenopt.blurring.blurred import blurred
from jaxenopt.estimators.catalogue import estimate
from jaxenopt.estimators.costs import CheapModel
from jaxenopt.estimators.definition import Combined, Ensemble
from jaxenopt.estimators.estimator import Estimate, Estimator, define_estimator
from jaxenopt.estimators.hessian import ensemble_hessian
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.estimators.members import (
    average_gradient,
    average_lls,
    decorrelated,
    ensemble_gradient,
    fragile,
    generalized_stosag,
    hybrid,
    mirrored,
    paired,
    plain,
    simplex_gradient,
    stosag,
    two_sided,
)
from jaxenopt.estimators.multilevel import multilevel, two_level
from jaxenopt.estimators.priors import guided_covariance
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.optimisation.ask_tell import AskTell
from jaxenopt.optimisation.enopt import enopt
from jaxenopt.optimisation.minimize import evaluate, maximize, minimize
from jaxenopt.optimisation.record.checkpoint import load_run
from jaxenopt.optimisation.record.result import Evaluation, History, Result
from jaxenopt.optimisation.scipy import ScipyAdapter
from jaxenopt.optimisation.task.constraints import LinearConstraint, OutputConstraint
from jaxenopt.optimisation.task.risk import cvar, mean_std
from jaxenopt.optimisation.task.task import smooth_covariance
from jaxenopt.problems.problem import Problem
from jaxenopt.regression.fit import cross_covariance
from jaxenopt.regression.pseudo_inverse import pinv
from jaxenopt.run_studies import study_runs
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.simulators.command import Command
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status
from jaxenopt.studies.estimates import estimates, seed_keys
from jaxenopt.studies.results import best_reg, compare, load_study, save_study
from jaxenopt.studies.study import TrueGradient, study, true_gradient

__all__ = [
    "AskTell",
    "CheapModel",
    "Combined",
    "Command",
    "Ensemble",
    "Estimate",
    "Estimator",
    "Evaluation",
    "EvaluationError",
    "Gaussian",
    "History",
    "LinearConstraint",
    "OutputConstraint",
    "Pairs",
    "Problem",
    "Result",
    "ScipyAdapter",
    "Simulator",
    "Status",
    "TrueGradient",
    "__version__",
    "average_gradient",
    "average_lls",
    "best_reg",
    "blurred",
    "compare",
    "cross_covariance",
    "cvar",
    "decorrelated",
    "define_estimator",
    "enopt",
    "ensemble_gradient",
    "ensemble_hessian",
    "estimate",
    "estimates",
    "evaluate",
    "fragile",
    "generalized_stosag",
    "guided_covariance",
    "hybrid",
    "kernel_stosag",
    "load_run",
    "load_study",
    "maximize",
    "mean_std",
    "minimize",
    "mirrored",
    "multilevel",
    "paired",
    "pinv",
    "plain",
    "problems",
    "save_study",
    "seed_keys",
    "simplex_gradient",
    "smooth_covariance",
    "stosag",
    "study",
    "study_runs",
    "true_gradient",
    "two_level",
    "two_sided",
]


def __dir__() -> list[str]:
    return sorted({*globals(), "plots"})


def __getattr__(name: str) -> ModuleType:
    if name == "plots":  # It imports matplotlib, so it waits until it is asked for.
        return importlib.import_module("jaxenopt.plots")
    raise AttributeError(f"module 'jaxenopt' has no attribute {name!r}")
