"""Close the loop around a plant that may differ from the controller's model."""

import os
import time
from collections.abc import Callable, Mapping

import numpy as np

from iplux import loop
from iplux.mpc.controller import Controller, as_signal
from iplux.mpc.course import Bounds, Course
from iplux.mpc.plant import Plant
from iplux.mpc.result import Result, file_names
from iplux_core import InputError
from iplux_core.arrays import Numbers, Vector, as_vector

Truth = Callable[[Vector, Vector, int], Numbers]
Noise = Callable[[np.random.Generator], Numbers]


def simulate(
    controller: Controller,
    x0: Numbers,
    steps: int,
    *,
    truth: Plant | Truth | None = None,
    noise: Noise | Numbers = None,
    seed: int = 0,
    u_previous: Numbers = None,
    x_ref: Numbers = None,
    u_ref: Numbers = None,
    disturbance: Numbers = None,
    x_bounds: Bounds | None = None,
    u_bounds: Bounds | None = None,
    bounds: Mapping[str, Bounds] | None = None,
    preview: bool = True,
    name: str = "plant",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    watch: loop.StepWatch | None = None,
) -> Result:
    """Run `controller` from the state `x0`. Without `fallback`, an infeasible step ends the run.

    truth     what really happens: another Plant, or `truth(x, u, k)`, which returns the next state
    noise     added to the next state: the half-widths of a uniform noise, or `noise(generator)`
    x_ref, u_ref, disturbance, x_bounds, u_bounds, bounds
              scalars, vectors, or tables with a row for each step from 0, whose last row then holds
    preview   whether the controller sees the later rows, or takes the present one to last
    out       a directory in which to keep each step as it finishes; `resume` goes on from there
    """
    if not isinstance(controller, Controller):
        raise InputError("simulate takes a Controller. Make one with Controller(plant, horizon, ...)")
    began, plant, stage = time.perf_counter(), controller.plant, controller._stage
    states, inputs = len(plant.states), len(plant.inputs)
    course = stage.editor(None).changed(
        stage.course,
        x_ref=x_ref,
        u_ref=u_ref,
        disturbance=disturbance,
        x_bounds=x_bounds,
        u_bounds=u_bounds,
        bounds=bounds,
    )
    move, shake = _mover(plant, plant if truth is None else truth, course), _shaker(noise, seed, states)
    u_previous = stage.rest if u_previous is None else as_signal(u_previous, inputs, "u_previous")

    def advance(k: int, carried: Vector) -> loop.Step:
        x, u_before, controller._spare = np.split(carried, [states, states + inputs])
        now = course.window(k, 1)
        step = controller._solve(
            x, u_before, course.window(k, controller.horizon, stage.lead) if preview else now
        )
        if step.solution.certificate is not None and not controller.fallback:
            return loop.Step.failed(step.solution, step.message)
        cost = stage.cost(stage.values(x[None], step.u[None], u_before[None]), now)
        after = as_signal(move(x.copy(), step.u.copy(), k), states, f"the state after step {k}") + shake(k)
        values: dict[str, Vector | float] = {
            "states": x,
            "inputs": step.u,
            "cost": cost,
            "fallback": float(step.fallback),
        }
        return loop.Step(step.solution, np.concatenate([after, step.u, controller._spare]), values)

    history = loop.run(
        controller._loop,
        advance,
        np.append(as_signal(x0, states, "x0"), u_previous),
        steps,
        columns={"states": plant.states.names, "inputs": plant.inputs.names, "cost": ["cost"]}
        | ({"fallback": ["fallback"]} if controller.fallback else {}),
        settings={
            "the plant": (plant, truth),
            "horizon": int(controller.horizon),
            "a weight": (stage.weight, stage.last_weight, stage.l1, stage.slack_weight),
            "a coupling": (stage.expressions, stage.forms, stage.shared),
            "a bound, reference or disturbance": (course, stage.course),
            "the noise": noise,
            "seed": int(seed),
            "preview": bool(preview),
            "fallback": controller.fallback or None,
        },
        out=out,
        results=file_names(stage),
        resume=resume,
        watch=watch,
    )
    seconds = controller._setup_seconds + time.perf_counter() - began
    return Result(name, stage, course, u_previous, history, seconds)


def _mover(model: Plant, truth: Plant | Truth, course: Course) -> Truth:
    if callable(truth):
        return truth
    if not isinstance(truth, Plant) or (truth.B.shape, truth.dt) != (model.B.shape, model.dt):
        raise InputError("truth must be a function of (x, u, k), or a Plant with the model's sizes and dt")
    if truth.E.shape != model.E.shape:
        raise InputError(f"truth has {truth.E.shape[1]} disturbances, but the model has {model.E.shape[1]}")
    return lambda x, u, k: truth.advance(x, u, course.disturbance[min(k, len(course.disturbance) - 1)])


def _shaker(noise: Noise | Numbers, seed: int, states: int) -> Callable[[int], Vector | float]:
    """Each step has a generator of its own, so that a resumed run meets the same noise."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    if noise is None:
        return lambda k: 0.0
    if callable(noise):
        return lambda k: as_signal(noise(np.random.default_rng([seed, k])), states, f"the noise of step {k}")
    width = as_vector(noise, states, "the noise")
    return lambda k: width * np.random.default_rng([seed, k]).uniform(-1, 1, states)
