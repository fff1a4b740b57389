"""Say whether an estimate can be relied on and, if not, why and what to do."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats
from estimator.channel import Channel, Verdict
from estimator.ml.layout import ENDS, READ_BACK
from estimator.ml.order import EXPLAINED
from estimator.ml.refine import Fit

# Shares of the signal's power. No bench is a perfect sum of plane waves, so a fault must be
# large in itself, not only beside very low noise.
_SMALL_MISFIT = 10 ** (-30 / 10)
_SMALL_CHECK_ERROR = 10 ** (-22 / 10)
_USELESS = 10 ** (-10 / 10)
_DOUBTFUL = 0.002  # power that is expected to be on the wrong side of a surface
_STRONG = 0.005  # a path
_SPARSE = 24  # strong paths
_ALIASED = 15  # grating lobes, which is a pitch of 1.6 wavelengths
_DEAD = 0.1  # a chain's amplitude over the median

_NAMES = ("Rx", "Tx")
_DIRECTIONS = ("arrivals", "departures")


@dataclass(frozen=True)
class Evidence:
    """What the verdict needs besides the channel. Powers are shares of the data's power."""

    fit: Fit
    noise: float | None  # of one entry, from outside the fit
    threshold: float  # the energy, in noise variances, that a path needs to be found
    paths_given: bool
    check_moves: tuple[bool, ...] | None  # [end]: whether the check slots bring new shapes


def decibels(ratio: float) -> float:
    """Finite even for a perfect fit."""
    return float(10 * np.log10(max(ratio, 1e-32)))


def judge(channel: Channel, evidence: Evidence) -> Verdict:
    """The verdict on a fitted channel."""
    if not _detected(evidence):
        reason = (
            "No path stands out from the noise. Check that the transmitter is on and that the "
            "positions and the carrier are right, then raise the power or measure more slots."
        )
        return Verdict(False, (reason,))
    faults = [*_misfit(channel, evidence)] or [*_too_noisy(channel, evidence)]
    faults += [*_too_rich(evidence.fit), *_bad_checks(channel, evidence)]
    notes = [*_chain_notes(channel, evidence)]
    for end in ENDS:
        for is_fault, sentence in (*_sides(channel, evidence, end), *_aliases(evidence, end)):
            (faults if is_fault else notes).append(sentence)
    return Verdict(not faults, (*faults, *notes))


def _detected(evidence: Evidence) -> bool:
    """Whether the fit explains more than it would of pure noise."""
    fit = evidence.fit
    by_chance = evidence.threshold + fit.residual.size - fit.freedom
    return bool(-fit.freedom * np.log(fit.mean_square) > by_chance)


def _misfit(channel: Channel, evidence: Evidence) -> Iterator[str]:
    fit, noise = evidence.fit, evidence.noise
    if noise is None:
        return
    allowed = noise * (2 + 4 / np.sqrt(fit.freedom))
    if fit.variance > max(allowed, noise + _SMALL_MISFIT):
        remedies = ["let the data choose the number of paths"] * evidence.paths_given
        remedies += ["fit slot phases (slot_phase) if the radios share no reference"] * (
            channel.slot_phases is None
        )
        remedies += ["fit chain gains (chain_gains) if the chains are not calibrated"] * (
            channel.rx_chains is None
        )
        remedies.append("check the positions, and that nothing in the scene moved")
        advice = "; ".join(remedies)
        yield (
            f"The residual is {decibels(fit.variance / max(noise, 1e-15)):.1f} dB above the "
            f"noise, so the paths do not explain the data. {advice[0].upper()}{advice[1:]}."
        )


def _too_rich(fit: Fit) -> Iterator[str]:
    strong = int((np.abs(fit.state.gains) ** 2 > _STRONG * max(1 - fit.mean_square, 0)).sum())
    if strong > _SPARSE:
        yield (
            f"The channel is not sparse: it has at least {strong} strong paths, as in a metal "
            "room, so some of those fitted are probably wrong. Add absorber, or use larger "
            "surfaces and more slots."
        )


def _too_noisy(channel: Channel, evidence: Evidence) -> Iterator[str]:
    fit = evidence.fit
    entries = fit.residual.size
    signal = max(1 - fit.mean_square, 1e-12)
    # The noise that the unknowns take up, and one path just too faint to be found.
    error = fit.variance * (entries - fit.freedom + evidence.threshold) / entries / signal
    error = max(error, channel.missed_share)
    if error > _USELESS:
        yield (
            f"There is too little data for this noise: the fit's own error is about "
            f"{decibels(error):.0f} dB. Raise the power or measure more slots."
        )
    elif fit.freedom < entries / 3:
        yield (
            "The fit has nearly as many unknowns as the data has numbers, so a small residual "
            "proves nothing. Fit fewer paths or measure more slots."
        )


def _bad_checks(channel: Channel, evidence: Evidence) -> Iterator[str]:
    if channel.check_error_db is None:
        return
    error = 10 ** (channel.check_error_db / 10)
    if channel.check_floor_db is not None:
        floor = 10 ** (channel.check_floor_db / 10)
    else:
        floor = evidence.fit.variance if evidence.noise is None else evidence.noise
    if error - floor > max(min(2 * floor, max(_USELESS, 0.4 * floor)), _SMALL_CHECK_ERROR):
        yield (
            f"The check slots are predicted badly: {channel.check_error_db:.1f} dB of error where "
            f"noise explains {decibels(floor):.1f} dB. Do not rely on predictions for new shapes. "
            "Measure more slots over the whole range, and check that the scene and the radios' "
            "phase hold still during a round."
        )


def _sides(channel: Channel, evidence: Evidence, end: int) -> Iterator[tuple[bool, str]]:
    """(whether it spoils predictions, sentence) for directions that an end cannot tell apart."""
    surface, name = evidence.fit.problem.layout.ends[end], _NAMES[end]
    stays = evidence.check_moves is not None and not evidence.check_moves[end]
    if surface.rank == 0:
        moves_later = evidence.check_moves is not None and not stays
        yield (
            moves_later,
            f"The {name} is one fixed element, so the {_DIRECTIONS[end]} are unknown.",
        )
        return
    doubts = (channel.arrival_doubts, channel.departure_doubts)[end]
    depth = surface.depth
    doubtful = _shares(channel) @ doubts > _DOUBTFUL
    if not surface.moved and (doubtful or surface.rank < 3):
        sentence = (
            f"The {name} surface never changed shape, so front cannot be told from back there "
            f"and predictions hold only for that shape. Add slots that morph the {name}."
        )
        yield not stays, sentence
    elif doubtful and depth < 0.5:
        sentence = (
            f"The {name} morphing range is too small to tell front from back: its elements moved "
            f"{depth / (2 * np.pi):.2g} wavelengths rms, and some {_DIRECTIONS[end]} may be "
            "mirror images. Morph over a quarter of a wavelength or more."
        )
        yield not (stays and depth < READ_BACK), sentence
    elif surface.rank < 3 and depth >= READ_BACK:
        if surface.elements == 1:
            layout, known = "is one element", "by their angle from the normal"
        else:
            layout, known = "elements lie on one line", "up to the side of that line"
        yield False, f"The {name} {layout}, so the {_DIRECTIONS[end]} are known only {known}."


def _aliases(evidence: Evidence, end: int) -> Iterator[tuple[bool, str]]:
    """As `_sides`. Extra paths can patch one that is on the wrong lobe, on the trained slots."""
    fit = evidence.fit
    if fit.problem.layout.ends[end].grating_lobes > _ALIASED and fit.mean_square > EXPLAINED:
        yield (
            evidence.check_moves is None,
            f"The {_NAMES[end]} elements are more than 1.5 wavelengths apart, so some "
            f"{_DIRECTIONS[end]} may be grating lobes, and their error bars too small. Only check "
            "slots show whether predictions hold.",
        )


def _chain_notes(channel: Channel, evidence: Evidence) -> Iterator[str]:
    for name, chains in zip(_NAMES, (channel.rx_chains, channel.tx_chains), strict=True):
        if chains is None:
            continue
        dead = np.flatnonzero(np.abs(chains) < _DEAD * np.median(np.abs(chains)))
        if len(dead):
            yield (
                f"Some {name} chains are more than 20 dB weaker than the rest (elements "
                f"{', '.join(map(str, dead))}). Check their cables and switches."
            )
    if ends := [_NAMES[end] for end in evidence.fit.problem.uncalibrated_ends]:
        yield (
            f"The {' and '.join(ends)} chains' phases are far from calibrated, so directions are "
            "only partly known: angles from the normal hold, but azimuths can trade against the "
            "chains, and so can the gains' common phase. Calibrate the chains to get directions."
        )


def _shares(channel: Channel) -> Floats:
    power = np.abs(channel.gains / np.abs(channel.gains).max()) ** 2
    return np.asarray(power / power.sum())
