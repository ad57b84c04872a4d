"""Distributed model predictive control, with one agent for each subsystem of a plant."""

from iplux.mpc.controller import Controller, Step
from iplux.mpc.couplings import Limit, Penalty, QuadraticLimit
from iplux.mpc.model.plant import Plant
from iplux.mpc.model.subsystems import Subsystem
from iplux.mpc.observer import Observer
from iplux.mpc.result import Result
from iplux.mpc.scenario import Scenario, read, run
from iplux.mpc.simulation import simulate

__all__ = [
    "Controller",
    "Limit",
    "Observer",
    "Penalty",
    "Plant",
    "QuadraticLimit",
    "Result",
    "Scenario",
    "Step",
    "Subsystem",
    "read",
    "run",
    "simulate",
]
