"""Which parts go with sensors that send words or stay silent, and what to beware of there."""

from cpssim.attackers.base import InjectingAttacker, is_steady
from cpssim.attackers.delay import Delay
from cpssim.attackers.drop import Drop
from cpssim.attackers.external import ExternalAttacker
from cpssim.attackers.inject import Inject
from cpssim.detectors.consistency import Consistency
from cpssim.detectors.loss import Loss
from cpssim.errors import SettingError
from cpssim.estimators.base import LossAwareEstimator
from cpssim.estimators.introspection import reads_attribute
from cpssim.part import Setup
from cpssim.scenario.parts import Part
from cpssim.scenario.system import Downlink, SensorNode, rates_source_of


def check_coding(
    setup: Setup, downlink: Downlink, estimator: Part, detectors: tuple[Part, ...]
) -> list[str]:
    """Refuse what makes no sense, and return warnings."""
    _check_injectors(downlink)
    rates = rates_source_of(estimator, downlink)
    readers = {"estimator": estimator} | {f"detectors.{i}": one for i, one in enumerate(detectors)}
    warnings = []
    for node, sensor in zip(downlink.sensors, setup.sensors, strict=True):
        if sensor.event_trigger and sensor.masked:
            raise SettingError(
                "sensor.event_trigger",
                "cannot go with covert probes, since a packet's presence gives the bit away. Use "
                'insertion.kind = "random", or remove the trigger.',
            )
        by_presence = sensor.event_trigger == "prediction"
        if by_presence and rates == "known" and not sensor.rates:
            raise SettingError(
                "estimator.rates",
                'is "known", but under "prediction" only steady loss and injection can be known. '
                'Use "probes" with an insertion.',
            )
        for name, part in readers.items():
            if sensor.levels > 2:
                _check_reads_words(name, part)
            if by_presence:
                _check_reads_presence(
                    name, part, part is estimator and (sensor.probed or rates == "known")
                )
        trusts_silence = rates == "ignored" or (rates == "probes" and not sensor.probed)
        warnings += _about_silence(node, estimator, detectors, trusts_silence)
    return list(dict.fromkeys(warnings))


def _check_injectors(downlink: Downlink) -> None:
    silent = (one for one in downlink.sensors if one.event_trigger or one.rule.shared.encoder)
    able = {part for sensor in silent for part in sensor.attackers}
    for part in (part for link in downlink.links for part in link.attackers):
        if part.built_in and isinstance(part.example, InjectingAttacker) and part not in able:
            raise SettingError(
                "attacker.kind",
                '"inject" fills silent slots, and no sensor on its link leaves any. Give the '
                "sensor an event_trigger.",
            )


def _check_reads_words(name: str, part: Part) -> None:
    cls = type(part.example)
    if isinstance(part.example, Consistency):
        problem = (
            '"consistency" knows only single bits. Use "change" or "blinding", or one threshold.'
        )
        raise SettingError(f"{name}.kind", problem)
    if not (reads_attribute(part.example, "level") or reads_attribute(part.example, "word")):
        raise SettingError(
            f"{name}.kind",
            f"{cls.__name__} knows only single bits, and a sensor sends words. Let its methods "
            "read reading.level or reading.word, or give the sensor one threshold.",
        )


def _check_reads_presence(name: str, part: Part, learns_rates: bool) -> None:
    cls = type(part.example)
    if isinstance(part.example, Consistency):
        raise SettingError(
            f"{name}.kind",
            '"consistency" takes probes for flipped bits, and under "prediction" they show lost '
            'and injected packets. Use "change", "blinding" or "loss".',
        )
    if learns_rates and not reads_attribute(part.example, "predicted"):
        raise SettingError(
            f"{name}.kind",
            f'under "prediction", p and q are the rates of loss and injection, and which of them '
            f"flips a bit depends on the prediction. Let {cls.__name__} read reading.predicted, or "
            "use no probes.",
        )


def _about_silence(
    sensor: SensorNode, estimator: Part, detectors: tuple[Part, ...], trusts_silence: bool
) -> list[str]:
    trigger, encoder, warnings = sensor.event_trigger, sensor.rule.shared.encoder, []
    if not (trigger or encoder):
        return []
    kinds = [part.example for part in sensor.attackers]
    only_flips = [is_steady(kind) and not kind.steady_rates().drop for kind in kinds]
    if trigger == "difference" and (any(link.loss for link in sensor.route) or not all(only_flips)):
        warnings.append(
            'Under "difference" the centre takes a lost packet for an unchanged bit, which biases '
            'the estimate, and probes do not correct that. Use "prediction" with probes.'
        )
    elif trigger == "difference" and kinds:
        warnings.append(
            'Under "difference" a flipped bit stands until the next packet, so errors come in runs '
            "and standard errors may be too small."
        )
    if trigger == "prediction" and trusts_silence and any(link.loss for link in sensor.route):
        warnings.append(
            'Under "prediction" the centre takes a packet that a link loses for the predicted bit, '
            'which biases the estimate. Add an [insertion] table, or set estimator.rates = "known".'
        )
    flippers = [
        part.kind
        for part in sensor.attackers
        if part.built_in and not isinstance(part.example, Drop | Delay | Inject | ExternalAttacker)
    ]
    if trigger == "prediction" and flippers:
        warnings.append(
            f'Under "prediction" only a packet\'s coming counts, so the attacker {flippers[0]} '
            'does nothing. Use "drop" or "inject".'
        )
    if encoder and estimator.built_in:
        warnings.append(
            f"The estimator {estimator.kind} takes each level of {encoder.kind} for the number of "
            "thresholds at or above the output, and silence for no news. Otherwise it is biased."
        )
    aware = isinstance(estimator.example, LossAwareEstimator)
    if encoder and not aware and callable(getattr(estimator.example, "missed", None)):
        warnings.append(
            f"{estimator.kind}.missed is called only if the class derives from "
            "cpssim.LossAwareEstimator."
        )
    if not sensor.insertion and any(type(one.example) is Loss for one in detectors):
        warnings.append(
            "loss cannot tell a lost measurement from silence, and so sees only probes. Add an "
            "[insertion] table."
        )
    return warnings
