"""The statistical constants of `tracking`. Limits on iterations and memory stay with their code.

`python -m benchmarks.constants` halves and doubles each, and says what that changes.
"""

from math import inf
from typing import NamedTuple

_HOUR, _DAY = 3_600.0, 86_400.0


class TrackingConstants(NamedTuple):
    """A state's *scale* is the size of its load, or `set_point_scale` for a voltage."""

    # What is assumed before any reading.

    #: How far a load, and all loads together, may be from the case's, as a share of the scale.
    start_sd: float = 0.5
    #: The odds that a state starts far outside that range, for each size of jump.
    start_jump_odds: float = 0.01
    #: The variance that the factor on all loads gains in a second; this is 6% in an hour.
    common_diffusion: float = 1e-6
    #: Between the jumps of a load's P and Q. It leaves room for a heater, which has no Q.
    jump_correlation: float = 0.7
    #: A load's standard deviation is at least this share of its scale.
    least_load_sd: float = 0.01
    #: A load's scale is at least this share of the mean load, as a case may all but omit a load.
    least_of_mean: float = 0.03
    #: The scale of a P or a Q is at least this share of the load's apparent power.
    least_of_apparent: float = 0.2
    #: How far the phases of a three-phase load stray from their mean, and how large their own
    #: changes are, as shares of its scale. A generator's are that much smaller again.
    unbalance_sd: float = 0.1
    unbalance_scale: float = 0.5
    generator_unbalance: float = 0.1
    #: At least this share of the variance that a fitted load gains is diffusion, not jumps.
    least_diffusion_share: float = 0.01
    #: The longest mean time between a load's jumps of each size, however quiet the record is.
    load_jumps_every_s: tuple[float, ...] = (
        600.0, 600.0, _HOUR / 2, 2 * _HOUR, _DAY, 30 * _DAY, 1_000 * _DAY,
    )  # fmt: skip
    #: The same for a voltage set point. Its steps are of 0.3, 1, 3 and 10%, as of tap changers.
    set_point_jumps_every_s: tuple[float, ...] = (inf, inf, inf, _HOUR, _HOUR, 6 * _HOUR, 4 * _DAY)
    set_point_scale: float = 0.01
    #: How far a set point may be from the case's, in pu.
    set_point_sd: float = 0.05
    #: The least variance that a set point gains, in pu²/s; this is 0.06% in an hour.
    set_point_diffusion: float = 1e-10

    # How the filter starts, and starts again.

    #: A normalised innovation above this, in the first update, suggests that the case is far off.
    gross_at_start: float = 10.0
    #: The first reports must determine this many powers to say anything of the loads' spread.
    enough_loads: float = 2.0
    #: Loads that start below the first share of the case's, as when it gives the transformers'
    #: ratings, are taken to be that much smaller in every way; but not below the second.
    light_load: float = 0.3
    lightest_load: float = 0.02
    #: A load that starts this many scales from the case's gets a scale of its own.
    far_scales: float = 2.0
    #: The filter may have lost track if it rejects this share of the meters, and this many.
    lost_share: float = 0.1
    lost_count: float = 3.0
    #: How long it waits after a restart that did not help.
    restart_wait_s: float = 60.0

    # How a bad report is told from a jump.

    #: The prior odds that a report is a gross error.
    gross_error_odds: float = 1e-4
    #: A report that just fails the test is more likely noise than a gross error. So a jump needs
    #: at least these odds to take its place, or every chance alarm would become a jump.
    least_jump_odds: float = 0.2
    #: A jump beyond this many standard deviations of the largest size is not believed. Meters that
    #: agree on it are more likely to share a fault, such as a code for a missing value.
    furthest_jump: float = 6.0
    #: A report with this normalised innovation is left out even where bad data are only flagged.
    absurd: float = 1e3
    #: An update is linear enough if it errs by less than this many σ of each meter.
    linear_enough: float = 0.3
    #: Above this probability, a pending jump counts in full towards a 95% error bar: a flow that
    #: feeds 25 such loads then has a 5% chance of a jump.
    noticeable_odds: float = 0.002

    # The same, in the exact filter alone.

    #: The prior odds that a jump which only one meter has shown is that meter's bias.
    bias_odds: float = 1e-3
    #: The odds that a shared jump was all one load's, once that load's meter has been rejected.
    misplaced_odds: float = 0.1
    #: If this many loads' own meters each show a jump, those are admitted together.
    several_jumps: float = 3.0

    # The same, in the filter on cliques alone.

    #: Jumps that are admitted together blur each other's ratio of P to Q, so their correlation is
    #: multiplied by this.
    most_correlation: float = 0.9
    #: An explanation whose log odds are below this share of the best may be its echo, and waits.
    echo_share: float = 0.01

    # How the loads are learnt. Loads form one *pool*, and each is taken to be like the others.

    #: Evidence fades over a stated time, but never faster than over this many updates.
    least_memory: float = 50.0
    #: The variance of a pool's log diffusion around the settings', and of a state's around that.
    pool_log_variance: float = 4.0
    own_log_variance: float = 1.0
    #: The most information that is kept on a log diffusion; older evidence makes way for newer.
    most_information: float = 100.0
    #: How far one update may move a log diffusion, and how far that may stray in all.
    longest_log_step: float = 0.5
    log_range: float = 12.0
    jump_memory_s: float = 900.0
    #: Added to a pool's watched time, so that one early jump does not make a high rate.
    quiet_s: float = 60.0
    #: The pool's rate weighs as much as this many of a load's own jumps.
    pool_jumps: float = 5.0
    #: Jump rates from `fit`, and guessed ones, count as if they had been watched for this long.
    fitted_weight_s: float = 600.0
    guessed_weight_s: float = 10.0
    level_memory_s: float = 1_800.0
    #: Deviations from the level that are this far apart count as independent.
    independent_after_s: float = 120.0
    #: The settings' spread, and the pool's, weigh as much as this many deviations.
    prior_deviations: float = 1.0
    pool_deviations: float = 3.0


#: The kernels take these values when they are compiled.
TRACKING = TrackingConstants()
