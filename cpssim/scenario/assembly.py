"""Building a System from one cell's tables, with the checks that span several of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.controllers.excite import Excite
from cpssim.controllers.pattern import Pattern
from cpssim.errors import SettingError
from cpssim.estimators.empirical import MOST_PHASES, Empirical
from cpssim.keys.settings import inside, read
from cpssim.part import BuiltIn, Setup
from cpssim.plants.base import Layout, ModelPlant
from cpssim.plants.own import placement_of
from cpssim.plants.recorded import Recorded
from cpssim.scenario import cautions, coding, state
from cpssim.scenario.dynamics import dynamics_of, linearised
from cpssim.scenario.network import read_downlink, refuse_loose_uplink
from cpssim.scenario.parts import Part, read_part, read_several
from cpssim.scenario.plant import (
    check_control,
    lag_scales,
    read_plant,
    steps_for,
    with_default_noise,
    with_playback,
)
from cpssim.scenario.roles import ROLES, STATE_ROLES, TABLES, StudyKeys
from cpssim.scenario.sensors import as_believed
from cpssim.scenario.system import Downlink, System, has_rates, rates_source_of


def assemble(table: Mapping[str, Any], folder: Path) -> System:
    refuse_loose_uplink(table)
    study = read(StudyKeys, table, also=TABLES)
    has_state = state.is_estimated(table, folder)
    roles = ROLES | STATE_ROLES if has_state else ROLES
    with inside("plant"):
        plant = read_plant(table.get("plant", {}), folder, roles["plant"])
    study.steps = steps_for(plant, study.steps, stated="steps" in table)
    with inside("estimator"):
        estimator = read_part(roles["estimator"], table.get("estimator", {}), folder)
    with inside("controller"):
        given = table.get("controller", {})
        controller = read_part(
            roles["controller"], state.with_law(given) if has_state else given, folder
        )
    with inside("detectors"):
        detectors = read_several(roles["detectors"], table.get("detectors"), folder)
    with inside("plant"):
        if has_state:
            linearisation, about_plant = linearised(plant)
            layout, levels = (
                Layout(1, len(linearisation.operating_input)),
                linearisation.operating_output.tolist(),
            )
        else:
            layout, levels = _lay_out(plant, estimator.shared.order), []
        plant = with_default_noise(plant, table.get("plant"))
    downlink = read_downlink(table, plant, folder, levels)
    models = tuple(sensor.model(study.steps) for sensor in downlink.sensors)
    sizes = np.append(lag_scales(plant, controller, layout), [1.0] * layout.offset)
    true_setup, dynamics = Setup(study.steps, *layout, models, sizes), None
    if has_state:
        state.check_parts(estimator, controller, detectors, layout.inputs)
        true_setup, setup = state.setups(true_setup, linearisation, downlink, estimator, controller)
        with inside("plant"):
            dynamics = dynamics_of(plant, linearisation, true_setup, controller)
    else:
        with inside("estimator"):
            setup = as_believed(true_setup, estimator)
    with inside("controller"):
        warnings = check_control(plant, controller) + cautions.about_network(downlink, study.steps)

    named = [("plant", plant), ("estimator", estimator), ("controller", controller)]
    named += [(f"detectors.{index}", part) for index, part in enumerate(detectors)]
    named += [("insertion", sensor.insertion) for sensor in downlink.sensors if sensor.insertion]
    attackers = [part for link in downlink.links for part in link.attackers]
    named += [("attacker", part) for part in attackers]
    for name, part in named:
        if isinstance(part.example, BuiltIn):
            outside = name in ("plant", "insertion", "attacker")
            with inside(name):
                warnings += part.example.settle(true_setup if outside else setup)
    _check_known_rates(estimator, downlink)
    _check_controller(controller, layout, detectors)
    warnings += coding.check_coding(setup, downlink, estimator, detectors)
    if isinstance(estimator.example, Empirical):
        _check_repeats(plant, controller, setup)
    warnings += cautions.about_starts(attackers, study.steps)
    if has_state:
        warnings += about_plant + state.cautions(setup)
        warnings += state.about_model(estimator.shared.model, linearisation, plant)
    else:
        warnings += cautions.about_theta(plant, estimator, setup)
        warnings += cautions.about_sensors(estimator, detectors, setup, true_setup)
        warnings += cautions.about_pattern(controller, plant, true_setup)
    warnings += cautions.about_detectors(detectors, plant, setup)
    warnings += cautions.about_returns(attackers, detectors)
    plant, controller = with_playback(plant, controller)
    parts = plant, downlink, estimator, controller, detectors
    setups = setup, true_setup
    return System(study.steps, study.runs, study.seed, *parts, *setups, tuple(warnings), dynamics)


def _lay_out(plant: Part, order: int | None) -> Layout:
    if isinstance(plant.example, ModelPlant):
        layout: Layout = plant.example.lay_out(order)
    else:
        layout = placement_of(plant.example, order).layout
    if (size := layout.size) > limits.PARAMETERS:
        raise SettingError(
            "theta",
            f"has {size:,} parameters, and the limit is {limits.PARAMETERS}. Lower the order.",
        )
    return layout


def _check_known_rates(estimator: Part, downlink: Downlink) -> None:
    if rates_source_of(estimator, downlink) != "known":
        return
    for attacker in (
        part
        for sensor in downlink.sensors
        for part in sensor.attackers
        if sensor.event_trigger != "prediction"
    ):
        if not has_rates(attacker):
            held = ", held back by budget or when," * attacker.shared.constrained
            raise SettingError(
                "estimator.rates",
                f'is "known", but the attacker {attacker.kind}{held} has no rates to know. Use '
                '"probes" with an insertion, "ignored", or { p = …, q = … }.',
            )


def _check_repeats(plant: Part, controller: Part, setup: Setup) -> None:
    """Refuse conditions that cannot repeat. Only a run can show that of a user's controller."""
    law, needs = controller.example, '"empirical" counts bits whose conditions repeat, and'
    constant = isinstance(law, Excite) and law.std == 0
    if any(sensor.moves for sensor in setup.sensors):
        problem = 'the threshold moves. Give it one value, or use "joint".'
    elif not all(sensor.noise.steady_scale for sensor in setup.sensors):
        problem = 'the size of the noise varies. Give estimator.noise one std, or use "joint".'
    elif isinstance(law, Pattern):
        if len(law.values) <= MOST_PHASES:
            return
        problem = f"the pattern has more than {MOST_PHASES} steps. Shorten it."
    elif constant or not controller.built_in or isinstance(plant.example, Recorded):
        return
    else:
        problem = 'this input does not. Use controller = { kind = "pattern", values = […] }.'
    raise SettingError("estimator.kind", f"{needs} {problem}")


def _check_controller(controller: Part, layout: Layout, detectors: tuple[Part, ...]) -> None:
    past = controller.shared.past_inputs
    if isinstance(past, list) and len(past) > layout.order:
        raise SettingError(
            "controller.past_inputs",
            f"has {len(past)} values, but the order is {layout.order}. Remove the oldest.",
        )
    if controller.shared.safe_input is not None and not detectors:
        raise SettingError(
            "controller.safe_input",
            "is used after an alarm, but there is no detector. Add a [[detectors]] table.",
        )
