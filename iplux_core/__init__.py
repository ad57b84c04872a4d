"""IPLUX: many agents solve one convex problem with coupling constraints by talking to their neighbours."""

import sys

from iplux_core.comms.network import Network
from iplux_core.comms.traffic import Traffic
from iplux_core.comms.transport import OneProcess, Transport, default_transport
from iplux_core.driver.solver import Solver, solve
from iplux_core.errors import InputError, IpluxError, MissingExtraError
from iplux_core.functions.base import Function
from iplux_core.functions.cvxpy_agent import CvxpyAgent
from iplux_core.functions.joint import Ball, JointFunction, Proximable, Smooth
from iplux_core.functions.losses import Huber, Logistic
from iplux_core.functions.quadratic import Quadratic
from iplux_core.functions.separable import L1, Box, Exponential, Hinge, Linear, PiecewiseLinear
from iplux_core.paper.settings import Paper
from iplux_core.problems.problem import DENSE, Problem
from iplux_core.problems.solution import Point, Progress, Residuals, Solution, Status
from iplux_core.problems.statement import Constraint, Variable
from iplux_core.tuned.method import Tuned

__all__ = [
    "DENSE",
    "L1",
    "Ball",
    "Box",
    "Constraint",
    "CvxpyAgent",
    "Exponential",
    "Function",
    "Hinge",
    "Huber",
    "InputError",
    "IpluxError",
    "JointFunction",
    "Linear",
    "Logistic",
    "MissingExtraError",
    "Network",
    "OneProcess",
    "Paper",
    "PiecewiseLinear",
    "Point",
    "Problem",
    "Progress",
    "Proximable",
    "Quadratic",
    "Residuals",
    "Smooth",
    "Solution",
    "Solver",
    "Status",
    "Traffic",
    "Transport",
    "Tuned",
    "Variable",
    "default_transport",
    "solve",
]

# Earlier releases had these modules elsewhere, and pickles name them.
for _folder, _names in {
    "driver": "messages solver warm_start",
    "functions": "cvxpy_agent terms",
    "local": "proximal subproblems",
    "numerics": "compiled descent graph",
    "placement": "layout shard",
    "problems": "problem separation solution statement",
    "comms": "launch mpi transport",
}.items():
    for _name in _names.split():
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.{_folder}.{_name}"]
for _name in ("launch", "mpi", "network", "transport"):
    sys.modules[f"{__name__}.processes.{_name}"] = sys.modules[f"{__name__}.comms.{_name}"]
