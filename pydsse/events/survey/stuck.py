"""Channels that are frozen, or read zero, from the start of a recording."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor import supply
from pydsse.events.monitor.log import Event
from pydsse.events.survey.balance import Balance, Comparison
from pydsse.events.survey.series import EvenSeries
from pydsse.faults.kind import Fault, Faults
from pydsse.faults.meters import STUCK
from pydsse.faults.wording import described
from pydsse.metering.meters import Kind

_BLOCK = 5  # times whose median rules out a lone wild one


def _first_runs(series: EvenSeries) -> Ints:
    """For how many times each channel keeps its first value. A lone other one does not end that."""
    differs = (series.value != series.value[0]) & series.fresh
    ends = differs & np.roll(differs, -1, axis=0) & np.roll(differs, -2, axis=0)
    return np.where(ends[:-2].any(axis=0), ends[:-2].argmax(axis=0), len(series.time))


def _movement(fitted: Floats) -> tuple[float, float]:
    """The range of a series, and the deviation that noise gives each end of it."""
    medians = np.median(fitted[: len(fitted) // _BLOCK * _BLOCK].reshape(-1, _BLOCK), axis=1)
    return float(np.ptp(np.quantile(medians, [0.01, 0.99]))), float(
        1.5 * np.median(np.abs(np.diff(medians)))
    )


class StuckChannels:
    """They are held against a fit of the other channels alone."""

    def __init__(self, fitter: Fitter, balance: Balance, series: EvenSeries) -> None:
        self._fitter, self._balance, self._series = fitter, balance, series
        self._run, self._is_vm = _first_runs(series), fitter.meters.are(Kind.VM)
        is_within = np.arange(len(series.time))[:, None] < self._run
        reports = np.sum(series.fresh & is_within, axis=0)
        self._stands = series.is_used & (reports >= EVENTS.least_survey)

    def _bands(self, channels: Ints) -> Floats:
        """The widest dead band that each of a device's standing channels may have.

        That is its class, unless a like channel of the device has shown its own, or all its
        channels stand while other devices' keep changing.
        """
        series, fitter = self._series, self._fitter
        run, of_device = self._run[channels], fitter.devices == fitter.devices[channels[0]]
        moves = np.count_nonzero(np.diff(series.value[: run.min()], axis=0), axis=0)
        is_lively = series.is_used & (moves >= EVENTS.least_survey)
        family, shown = fitter.meters.family, np.max(series.steps, axis=0)
        is_whole = (
            of_device.sum() == len(channels) > 1
            and (series.value[0, channels] != 0).sum() > self._is_vm[channels].sum()
        )
        is_known = np.isin(family[channels], family[is_lively & (of_device | is_whole)])
        return np.maximum(
            shown[channels], np.where(is_known, 1, EVENTS.tolerance) * series.sigma[channels]
        )

    def _has_missed_a_move(self, found: Comparison, meter: int, band: float) -> bool:
        """Whether its true value has moved further than a dead band could hide."""
        movement, noise = _movement(found.fitted[: self._run[meter], meter])
        noise = noise if self._is_vm[meter] else np.sqrt(found.fitted_variance[meter])
        return bool(movement > EVENTS.beyond_band * band + EVENTS.beyond_prediction * noise)

    def _outage(self, meter: int, channels: Ints, found: Comparison) -> Faults | None:
        """For a voltage of zero: None if its bus is dead, and else any outage that it may show.

        One device that reads exactly nothing may be broken. It takes a second sign to believe it.
        """
        series, fitter, run = self._series, self._fitter, self._run[meter]
        mended, meters, value = (
            fitter.assumed(()).mended,
            fitter.meters,
            np.median(series.value[:run], axis=0),
        )
        signs = supply.Signs.of(meters, value, series.sigma, series.is_used)
        for opening in supply.lost_supply(mended, signs, np.zeros(len(meters), dtype=bool)):
            if (dead := supply.beyond(mended, meters, opening.fault.which))[meter]:
                if (value[dead & series.is_used] != 0).any() or (
                    dead & (fitter.devices != fitter.devices[meter])
                ).any():
                    return None
                loads = channels[meters.are(Kind.P_INJ, Kind.P_FLOW)[channels]]
                seen, sd = (
                    np.abs(np.median(found.fitted[:run, loads], axis=0)),
                    np.sqrt(found.fitted_variance[loads]),
                )
                if (seen > EVENTS.beyond_prediction * np.hypot(sd, series.sigma[loads])).any():
                    return ()
                is_confirmed = (EVENTS.beyond_prediction * sd < self._balance.typical_load).any()
                return None if is_confirmed else (opening.fault,)
        return ()

    def _event(self, channels: Ints, found: Comparison) -> Event | None:
        """For a device's standing channels. Those that stand as long as a wrong one join it."""
        series, outage = self._series, Faults()
        wrong = [
            meter
            for meter, band in zip(channels.tolist(), self._bands(channels), strict=True)
            if self._has_missed_a_move(found, meter, band)
        ]
        if len(dark := channels[self._is_vm[channels] & (series.value[0, channels] == 0)]):
            if (possible := self._outage(int(dark[0]), channels, found)) is None:
                return None
            wrong, outage = dark.tolist(), possible
        if not wrong:
            return None
        run = int(self._run[wrong].max())
        own = [m for m in dict.fromkeys([*wrong, *channels.tolist()]) if self._run[m] >= run - 1]
        errors = np.median(series.value[:run, own] - found.fitted[:run, own], axis=0).tolist()
        end = series.time[run - 1] + series.step_s / 2 if run < len(series.time) else np.nan
        sd = np.sqrt(series.variance + found.fitted_variance)[own[0]]
        evidence = max(abs(errors[0]), _movement(found.fitted[:run, own[0]])[0]) / sd
        event = Event(
            start=series.time[0], raised=series.time[0], end=end, evidence=evidence, acted_on=True
        )
        rivals = [outage] * bool(outage)
        event = event._replace(
            alternatives=described(rivals, self._fitter.network, self._fitter.meters)
        )
        return event.of(
            tuple(Fault(STUCK, *each) for each in zip(own, errors, strict=True))
        ).doubting(rivals)

    def events(self) -> Iterator[Event]:
        if not self._stands.any():
            return
        is_used: Bools = self._series.is_used & ~self._stands
        found = self._balance.of_levels(replace(self._series, is_used=is_used))
        for device in np.unique(self._fitter.devices[self._stands]):
            if event := self._event(
                np.flatnonzero(self._stands & (self._fitter.devices == device)), found
            ):
                yield event
