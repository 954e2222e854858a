"""Devices whose readings change at other times than they should, or the other way."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from pydsse.arrays import Ints
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.log import Event
from pydsse.events.search.groups import current_transformers
from pydsse.events.survey.balance import Balance, Comparison
from pydsse.events.survey.series import EvenSeries
from pydsse.events.survey.trials import VIEWS, Channels, DeviceTrial
from pydsse.faults.kind import Fault, Faults
from pydsse.faults.meters import CLOCK, ERRATIC, REVERSED_DEVICE
from pydsse.faults.wording import described
from pydsse.metering.meters import POWERS, Kind

_MOST_SUSPECTS, _MOST_FOUND = 24, 12


def _worth(trial: DeviceTrial) -> float:
    return float(trial.gains.sum())


class ClocksAndSigns:
    """Finds one at a time, and takes it out of the series before it looks for the next."""

    def __init__(self, fitter: Fitter, balance: Balance, series: EvenSeries) -> None:
        self._fitter, self._balance, self._series = fitter, balance, series
        self._transformer = current_transformers(fitter.network, fitter.meters)
        chance = EVENTS.false_devices / len(VIEWS) / min(fitter.devices.max() + 1, _MOST_SUSPECTS)
        self._least = -ndtri(chance)
        #: Of the series without what has been found so far.
        self.comparison = balance.of_changes(series)

    def _suspects(self, found: Comparison) -> Ints:
        change = np.diff(found.pull, axis=0) ** 2 / found.information.clip(min=1e-300)
        is_checked = self._series.is_used & (found.information > 1e-6 * found.weight)
        worst = np.zeros(self._fitter.devices.max() + 1)
        np.maximum.at(
            worst, self._fitter.devices[is_checked], np.median(change, axis=0)[is_checked] + 1e-12
        )
        order = np.argsort(-worst, kind="stable")[:_MOST_SUSPECTS]
        return order[worst[order] > 0]

    def _trials(self, found: Comparison, number: int) -> Iterator[DeviceTrial]:
        meters = self._fitter.meters
        channels = np.flatnonzero((self._fitter.devices == number) & self._series.is_used)
        yield from Channels(found, channels).clocks(self._least)
        own, is_power = self._transformer[channels], meters.are(*POWERS)[channels]
        is_active = meters.are(Kind.P_INJ, Kind.P_FLOW)[channels]
        sets = {tuple(is_power & (own == each)) for each in own[is_power]} | {tuple(is_power)}
        for turned in map(np.array, sorted(sets)):
            if (turned & is_active).any() and (turned & ~is_active).any():
                yield from Channels(found, channels[turned]).signs(is_active[turned], self._least)

    def _best_of(self, found: Comparison, devices: Ints) -> list[DeviceTrial]:
        """Each device's best trial, and the best of those first."""
        tried = (list(self._trials(found, number)) for number in devices.tolist())
        return sorted((max(each, key=_worth) for each in tried if each), key=_worth, reverse=True)

    def _faults(self, trial: DeviceTrial, found: Comparison) -> Faults:
        if not trial.shift:
            return tuple(Fault(REVERSED_DEVICE, meter, -2.0) for meter in trial.channels.tolist())
        series, devices = self._series, self._fitter.devices
        offset = Channels(found, trial.channels).offset(trial) * series.spacing_s / series.step_s
        own = np.flatnonzero(devices == devices[trial.channels[0]]).tolist()
        return tuple(Fault(CLOCK, meter, round(round(offset) * series.step_s, 6)) for meter in own)

    def _apply(self, trial: DeviceTrial) -> None:
        series, rows = self._series, trial.rows
        value, fresh = series.value[:, trial.channels], series.fresh[:, trial.channels]
        value[rows], fresh[rows] = trial.value[rows], trial.fresh[rows, None]
        self._series = series.with_values(trial.channels, value, fresh)

    def _event(self, trial: DeviceTrial, faults: Faults, rivals: list[Faults]) -> Event:
        time, fitter = np.append(self._series.time, np.nan), self._fitter
        start, end = time[[trial.rows.start, trial.rows.stop]].tolist()
        event = Event(
            start=start, raised=start, end=end, evidence=trial.evidence, acted_on=not rivals
        )
        suspects = [tuple(Fault(ERRATIC, f.which) for f in each) for each in (faults, *rivals)]
        alternatives = described(rivals, fitter.network, fitter.meters)
        return (
            event.of(faults).doubting(suspects * bool(rivals))._replace(alternatives=alternatives)
        )

    def events(self) -> Iterator[Event]:
        """A rival is another device that explains as much, and has nothing left to explain then."""
        devices, done = self._fitter.devices, list[int]()
        found = self.comparison
        trials = self._best_of(found, self._suspects(found))
        while trials and len(done) < _MOST_FOUND:
            (best, *others), before = trials, found
            faults = self._faults(best, before)
            self._apply(best)
            done.append(devices[best.channels[0]])
            found = self.comparison = self._balance.of_changes(self._series)
            trials = self._best_of(found, np.setdiff1d(self._suspects(found), done))
            left = {devices[each.channels[0]] for each in trials}
            rivals = [
                self._faults(each, before)
                for each in others
                if devices[each.channels[0]] not in left
                and VIEWS[0].significance(best.gains - each.gains) < EVENTS.clearly
            ]
            yield self._event(best, faults, rivals)
