"""Close the loop around a plant that may differ from the controller's model."""

import os
import time
from collections.abc import Mapping

import numpy as np

from iplux import loop
from iplux.loop.absence import Absences, Absent
from iplux.mpc.controller import Controller, as_signal
from iplux.mpc.course import Bounds, Course
from iplux.mpc.dropouts import without
from iplux.mpc.model.plant import Plant
from iplux.mpc.observer import Observer
from iplux.mpc.result import Result, file_names
from iplux.mpc.sizes import MOST_STEPS, require_at_most
from iplux.mpc.world import Noise, Truth, World
from iplux_core import InputError
from iplux_core.arrays import Numbers, Vector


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
    y_ref: Numbers = None,
    y_bounds: Bounds | None = None,
    x_price: Numbers = None,
    u_price: Numbers = None,
    targets: Mapping[str, Numbers] | None = None,
    observer: Observer | bool | None = None,
    measurement_noise: Noise | Numbers = None,
    unknown_disturbance: Numbers = None,
    absent: Absent = None,
) -> Result:
    """Run `controller` from the state `x0`. Without `fallback`, an infeasible step ends the run.

    truth     what really happens: another Plant, or `truth(x, u, k)`, which returns the next state
    noise     added to the next state: the half-widths of a uniform noise, or `noise(generator)`
    observer  lets the controller see only the outputs; True is `Observer(plant)`
    measurement_noise    like `noise`, on what the controller sees
    unknown_disturbance  added to `disturbance` without the controller's knowledge
    absent    (from, until) in steps, by the name of a subsystem that leaves, returns or joins
    references, bounds, prices, targets and disturbances
              scalars, vectors, or tables with a row for each step from 0, whose last row then holds
    preview   whether the controller sees the later rows, or takes the present one to last
    out       a directory in which to keep each step as it finishes; `resume` goes on from there
    """
    if not isinstance(controller, Controller):
        raise InputError("simulate takes a Controller. Make one with Controller(plant, horizon, ...)")
    if isinstance(steps, int | np.integer):
        require_at_most(steps, MOST_STEPS, "steps", "Simulate fewer, or call the controller's step yourself.")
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
        y_ref=y_ref,
        y_bounds=y_bounds,
        x_price=x_price,
        u_price=u_price,
        targets=targets,
    )
    observer = Observer(plant) if observer is True else observer or None
    world = World(plant, truth, course, unknown_disturbance, observer, noise, measurement_noise, seed)
    x0 = as_signal(x0, states, "x0")
    u_previous = stage.rest if u_previous is None else as_signal(u_previous, inputs, "u_previous")
    first_past = np.tile(u_previous, (1 + world.lags, 1))

    absences = Absences(absent, controller._places)

    def seen(k: int) -> Course:
        ahead = course.window(k, controller.horizon, stage.lead) if preview else course.window(k, 1)
        return without(stage, ahead, away) if len(away := absences.at(k)) else ahead

    first = controller._as_measurement(world.measure(x0, first_past, 0), observer)
    if observer is not None:
        observer.reset()
        first = observer._first(first, first_past, course.disturbance[0])
    planner = controller._prepare(first, u_previous, seen(0)) if plant._dynamics else controller._planner
    assert planner is not None
    if planner.shooting is not None and planner.shooting.dynamics.linear:
        planner.shooting.foresees = bool(preview)
    memory = _Memory(controller, observer)

    def advance(k: int, carried: Vector) -> loop.Step:
        x, past, remembered = np.split(carried, [states, states + first_past.size])
        past = past.reshape(-1, inputs)
        memory.recall(remembered)
        step = controller._solve(world.measure(x, past, k), past, seen(k), k, observer)
        if step._has_no_plan and not controller.fallback:
            return loop.Step.failed(step.solution, step.message)
        now, present = course.window(k, 1), stage.values(x[None], step.u[None], past[:1])
        if stage.feedthrough is not None and plant.C is not None:
            direct = stage.feedthrough.of(np.vstack([step.u, past]), now.disturbance[0])
            present[0, stage.y] = plant.C @ x + direct
        values: dict[str, Vector | float] = {
            "states": x,
            "inputs": step.u,
            "cost": stage.cost(present, now),
            "fallback": float(step.fallback),
        }
        if observer is not None:
            values["estimates"] = observer.x
        carried = np.concatenate([world.move(x, step.u, past, k), controller._past.ravel(), memory.content])
        return loop.Step(step.solution, carried, values)

    history = loop.run(
        planner.loop,
        advance,
        np.append(x0, first_past),
        steps,
        columns={"states": plant.states.names, "inputs": plant.inputs.names, "cost": ["cost"]}
        | ({"fallback": ["fallback"]} if controller.fallback else {})
        | ({} if observer is None else {"estimates": plant.states.names}),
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
            "a delay or function of the plant": plant._beyond_matrices,
            "a delay, function or output of the truth": world.identity,
            "the plant's D": plant._feedthrough,
            "the truth's D": world.feedthrough,
            "a price": course.price,
            "control_horizon": stage.control_horizon,
            "terminal_bounds": stage.terminal_bounds,
            "real_time": controller._real_time or None,
            "the observer": observer and observer._identity,
            "the measurement noise": measurement_noise,
            "the unknown disturbance": world.unknown,
            "who is absent": absences.spans or None,
        },
        out=out,
        results=file_names(stage),
        resume=resume,
        watch=watch,
        period=plant.dt,
    )
    seconds = controller._setup_seconds + time.perf_counter() - began
    direct = world.direct(history["inputs"], first_past)
    return Result(name, stage, course, u_previous, history, seconds, world.C, direct)


class _Memory:
    """What a step hands to the next, besides its warm start and the past inputs."""

    def __init__(self, controller: Controller, observer: Observer | None) -> None:
        self._controller, self._observer = controller, observer
        aims = observer is not None or controller._stage.aims_at_rest
        self._resting = controller._rest_planner().loop if aims else None

    @property
    def content(self) -> Vector:
        parts = [] if self._observer is None else [self._observer._memory]
        if self._resting is not None:
            warm_start = self._resting.warm_start
            parts.append(np.append(len(warm_start), warm_start))
        if self._controller._session is not None:
            parts.append(np.append(self._controller._plan.size, self._controller._plan))
        return np.concatenate([*parts, self._controller._spare])

    def recall(self, content: Vector) -> None:
        """Before the first step it is empty."""
        if self._observer is not None and len(content):
            self._observer._memory, content = np.split(content, [len(self._observer._memory)])
        if self._resting is not None:
            self._resting.warm_start, content = np.split(content[1:], [int(content[:1].sum())])
        if self._controller._session is not None:
            plan, content = np.split(content[1:], [int(content[:1].sum())])
            self._controller._plan = plan.reshape(-1, self._controller._stage.u.stop)
        self._controller._spare = content
