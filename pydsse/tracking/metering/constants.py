"""The statistical constants of what `tracking` learns of the meters."""

from typing import NamedTuple


class MeteringConstants(NamedTuple):
    # The windows over which reports are summed.

    #: A window lasts this share of the time so far, within these limits.
    window_share: float = 0.5
    shortest_window_s: float = 1.0
    longest_window_s: float = 60.0
    #: If reports are rare, it waits for so many times, but no longer than this.
    times_in_a_window: float = 8.0
    most_wait_s: float = 3_600.0

    #: A report that the filter rejects is still summed if it is off by less than so many σ.
    tolerated: float = 6.0
    #: The load model's guess of a meter's usual change counts for so many of its own changes.
    guessed_changes: float = 2.0
    #: A meter that sends nothing within its dead band is taken to repeat its value this often.
    repeated_every_s: float = 2.0
    #: A meter that has been silent for this long is not expected to check the others soon.
    rare_s: float = 10.0
    #: Nor is one that has never reported, once those are less than this share of all.
    stragglers: float = 0.1
    #: The slow meters are this share of all.
    slow_quantile: float = 0.25

    # The noise.

    #: The chance that a family's noise is as large as its σ, before any reading.
    as_stated: float = 1 / 3
    #: The chance that a meter's noise is unlike that of its family.
    unlike: float = 0.03
    #: The filter is given a noise that the true one is below with this probability.
    noise_quantile: float = 0.8
    #: The share of the evidence that a window passes on, and the most reports that it counts for.
    noise_kept: float = 0.8
    most_reports: float = 200.0
    #: A meter that keeps failing gets its whole σ², and keeps this share of it in each window.
    slack_kept: float = 0.95
    #: After so many failures in a row, several such meters may be right together.
    lasting_failures: float = 3.0
    #: One alone may be right if the others contradict less than this share of its error.
    unchecked: float = 0.1
    #: The noise cannot be seen behind rounding or a dead band that errs by this share of σ.
    coarse: float = 0.5
    #: No normalised residual counts as larger than this.
    clip: float = 5.0
    #: One beyond this is an outlier. Tails are heavy once outliers are this many times too common.
    outlier: float = 3.5
    too_common: float = 2.0

    #: The voltages' residuals share a movement if that is significant by so many deviations.
    common_sigmas: float = 3.0

    # The errors that last.

    #: They are fitted again once the time so far has grown this much, or after so many windows.
    growth: float = 3.0
    most_windows: float = 16.0
    #: Evidence on them fades in this time, since they drift.
    memory_s: float = 86_400.0
    #: No mean of a meter's readings counts as surer than this share of its σ.
    least_sd: float = 0.03
    #: A meter without a report has a σ of this many times its size, or of so many pu or radians.
    vague: float = 5.0
    vague_voltage: float = 0.3
    #: A load without a meter has this many times the deviation that the filter allows it.
    free_load: float = 2.0
    #: The unbalance that all three-phase loads may have in common, as a share of each.
    common_unbalance: float = 0.2
    #: So many reports of voltages pull on it together, and give a voltage at most so many times the
    #: variance of its constant.
    pulling_reports: float = 32.0
    most_pull: float = 9.0
    #: Their effect on the filter is worked out anew once a reading has changed by this share and by
    #: so many σ. Until then, a line's current is taken to change by about `load_change`.
    moved_share: float = 0.25
    moved: float = 100.0
    load_change: float = 0.1
    #: The factor on the variance that they add to a report's test. That variance rests on a few
    #: draws, and a constant that exceeds it would fail the test not once but again and again.
    caution: float = 2.0
    #: Means whose readings differ by this share are worth keeping apart.
    distinct: float = 0.1
    #: An error is beyond tolerance if healthy meters would give it with less than this chance.
    beyond_tolerance: float = 0.01
    #: A meter's constant is still learnt if it is within so many times its tolerance.
    wider: float = 3.0


METERING = MeteringConstants()
