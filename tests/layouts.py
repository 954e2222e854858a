"""Known readings, written in random layouts as utilities, historians and loggers have them."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
from openpyxl import Workbook

STEP = pd.Timedelta(minutes=30)
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%y", "%y-%m-%d"]
DATES += ["%y/%m/%d", "%Y/%m/%d", "%d-%b-%y", "%b %d, %Y", "%a %d %B %Y", "%Y%m%d", "%d-%m-%Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.%f", "%I:%M:%S %p"]
#: Each with its heading, and its flags for good and for bad.
FLAGS = [
    *(
        ("Quality", *pair)
        for pair in (("Good", "Bad"), (192, 0), (0, 192), (0, 1), (1, 0), (1, -1))
    ),
    *(("Status", *pair) for pair in (("0x00000000", "0x80340000"), ("", "E"), ("A", "S"))),
    *(("Questionable", False, True), ("Valid", True, False), ("Estimated", "N", "Y")),
    *(("Güte", "gut", "gestört"), ("Flag", "valid=true", "valid=false"), ("Flag", "", 1)),
    *(("Xq", "OK", "Suspect"), ("Xq", "W", "E"), ("Xq", 0, 1), ("Xq", True, False)),
]
HEADINGS = {
    "time": ["Time", "Timestamp", "Zeitstempel", "Horodate", "Fecha y hora", "Xt"],
    "date": ["Date", "Datum", "ReadingDay", "Xd"],
    "clock": ["Time", "Uhrzeit", "Heure", "Xc"],
    "start": ["Interval start", "From", "von", "StartTime"],
    "end": ["Interval end", "To", "bis", "EndTime"],
    "meter": ["Meter", "Tag", "Household", "Zählpunkt", "Xm"],
    "site": ["Substation", "Site", "Xs"],
    "value": ["Value", "kWh", "Wert", "Consumption (kWh)", "Xv"],
}


class RandomExport:
    """`truth` has the end of each interval, its meter and its value, without the flagged ones."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        first = pd.Timestamp("2024-01-01") + pd.Timedelta(days=int(random.integers(1_000)))
        self.ends = pd.date_range(first + STEP, periods=48 * random.integers(1, 4), freq=STEP)
        self.parts = [(f"S{s}", f"F{f}") for s in (1, 2) for f in range(1, random.integers(2, 4))]
        self.names = [".".join(each) for each in self.parts]
        self.values = random.integers(1, 30_000, (len(self.ends), len(self.names))) / 1_000
        self.is_bad, self.zone = np.zeros(self.values.shape, dtype=bool), None
        self.date, self.clock = self.pick(DATES), self.pick(CLOCKS)
        self.table = self.pick([self._long] * 3 + [self._wide, self._day_rows, self._pairs])()
        ends = self.ends.tz_localize(self.zone)
        long = pd.DataFrame(self.values, ends, self.names).mask(self.is_bad).stack()
        self.truth = long.dropna().swaplevel().sort_index()

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def heading(self, role):
        return self.pick(HEADINGS[role])

    def _times(self, ends):
        """Headings with their columns."""
        starts, whole = ends - STEP, f"{self.date} {self.clock}"
        at_24 = ends.strftime("%H:%M").str.replace("00:00", "24:00")
        day, side = (self.heading("date"), starts.strftime(self.date)), self.random.integers(4)
        start, end = HEADINGS["start"][side], HEADINGS["end"][side]
        choice = self.pick(
            [
                [(self.heading("time"), ends.strftime(whole))],
                [(start, starts.strftime(whole))],
                [(start, starts.strftime(whole)), (end, ends.strftime(whole))],
                [
                    (day[0], ends.strftime(self.date)),
                    (self.heading("clock"), ends.strftime(self.clock)),
                ],
                [day, (self.heading("clock"), at_24)],
                [day, (start, starts.strftime(self.clock)), (end, ends.strftime(self.clock))],
                [
                    day,
                    (start, starts.strftime("%H:%M")),
                    (end, (ends - STEP / 30).strftime("%H:%M")),
                ],
                [day, ("Interval", starts.strftime("%H:%M") + ends.strftime("-%H:%M"))],
                [day, ("Period", 1 + 2 * starts.hour + starts.minute // 30)],
                [
                    (name.title(), getattr(ends, name))
                    for name in ("year", "month", "day", "hour", "minute")
                ],
                [("Time", ends.as_unit("ms").asi8)],
                [
                    ("Time (UTC)", ends.strftime(whole)),
                    ("Local", (ends + 2 * STEP).strftime(whole)),
                ],
                [(self.heading("time"), (ends + 4 * STEP).strftime("%Y-%m-%dT%H:%M:%S+02:00"))],
            ]
        )
        heading, first = choice[0][0], str(choice[0][1][0])
        is_zoned = (
            "UTC" in heading or first.endswith("+02:00") or (len(first) == 13 and first.isdigit())
        )
        self.zone = "UTC" if is_zoned else None
        return choice

    def _flags(self, is_bad):
        heading, good, bad = self.pick(FLAGS)
        return heading, np.where(is_bad, np.array(bad, object), np.array(good, object))

    def _spoil(self):
        self.is_bad = self.random.random(self.values.shape) < self.pick([0.02, 0.1, 0.45])
        self.is_bad[0] = False

    def _long(self):
        by_meter = self.random.random() < 0.5
        order = "F" if by_meter else "C"
        time, meter = (own.ravel(order) for own in np.indices(self.values.shape))
        parts = np.array(self.parts)[meter]
        split = [(self.heading("site"), parts[:, 0]), (self.heading("meter"), parts[:, 1])]
        names = self.pick([split, [(self.heading("meter"), np.array(self.names)[meter])]])
        times = self._times(self.ends[time])
        columns = self.pick([names + times, times + names])
        columns.append((self.heading("value"), self.values[time, meter]))
        if self.random.random() < 0.6:
            self._spoil()
            columns.append(self._flags(self.is_bad[time, meter]))
        extras = [("Row", 1 + np.arange(len(time))), ("Owner", parts[:, 0] + " Ltd")]
        extras += [("Exported", ["2026-12-01 08:00"] * len(time)), ("Temp", time % 37 / 3)]
        return columns + [each for each in extras if self.random.random() < 0.2]

    def _wide(self):
        columns, unit = self._times(self.ends), self.pick(["", " (kWh)", " [kWh]"])
        if has_flags := self.random.random() < 0.4:
            self._spoil()
        heading, flags = self._flags(self.is_bad)
        heading = heading if not heading.startswith("X") else "Quality"
        for at, name in enumerate(self.names):
            columns += [
                (name + unit, self.values[:, at]),
                *[(f"{name} {heading}", flags[:, at])] * has_flags,
            ]
        return columns

    def _day_rows(self):
        ends, days = self.ends[:48], (self.ends - STEP)[::48].strftime(self.date)
        starts = (ends - STEP).strftime("%H:%M")
        slots = self.pick(
            [
                ends.strftime(self.clock),
                starts,
                starts + ends.strftime(" - %H:%M"),
                [f"HH{n}" for n in range(1, 49)],
                [str(n) for n in range(1, 49)],
            ]
        )
        grid = self.values.T.reshape(-1, 48)
        columns = [(self.heading("meter"), np.repeat(self.names, len(days)))]
        columns += [(self.heading("date"), np.tile(days, len(self.names)))]
        total = [("Total", grid.sum(axis=1).round(3))] * self.pick([0, 1])
        return columns + list(zip(slots, grid.T, strict=True)) + total

    def _pairs(self):
        """Each tag has its rows in an order of its own."""
        columns, heading = [], self.heading("time")
        for at, name in enumerate(self.names):
            own = np.roll(np.arange(len(self.ends)), at)
            times = self.ends[own].strftime(f"{self.date} {self.clock}")
            columns += [(heading, times), (name, self.values[own, at])]
        return columns

    def write(self, folder):
        header = [heading for heading, _ in self.table]
        rows = [header, *zip(*(np.asarray(cells).tolist() for _, cells in self.table), strict=True)]
        rows = self.pick([[], [], [["Export of feeder 7"], []]]) + rows
        path = folder / f"export.{self.pick(['csv', 'csv', 'csv', 'csv.gz', 'zip', 'xlsx'])}"
        if path.suffix == ".xlsx":
            book = Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
            return path
        separator, mark = self.pick([",.", ",.", ";,", ";.", "\t.", "\t,"])
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows(
            [str(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row]
            for row in rows
        )
        content = text.getvalue().encode(self.pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        if path.suffix == ".zip":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("data/export.csv", content)
        else:
            path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
        return path

    @property
    def meters(self):
        own = {"kind": "p_inj", "bus": 2, "unit": "kWh", "sigma": 1, "interval_s": 1_800}
        return pd.DataFrame({"meter": self.names, "part": False} | own)
