"""The statistical constants of the events and of calibration.

The priors of the faults are in their own records, in `pydsse/faults/`. Limits on iterations and
memory stay with their code. `python -m benchmarks.constants` halves and doubles each constant and
each prior, and says what that changes.
"""

from typing import NamedTuple


class EventConstants(NamedTuple):
    """Unless stated, sizes are in standard deviations and times in rounds."""

    # How the meters report.

    #: How far one report moves a meter's usual interval, and its usual change.
    interval_rate: float = 0.1
    change_rate: float = 0.05
    #: A meter is silent after this many of its intervals, and at least this long.
    silent_intervals: float = 10.0
    least_silence_s: float = 10.0
    #: The same for a meter that has not reported twice.
    unknown_silence_s: float = 7_200.0
    #: While most loads' meters have not reported at all, their first batch may take this long.
    first_batch_s: float = 129_600.0
    #: A meter is frozen once it has repeated a value this many times as long as it usually does.
    frozen_runs: float = 10.0
    shortest_round_s: float = 1.0
    #: A round waits for meters that are this many times slower than it needs, or at most this slow.
    slower_meters: float = 3.0
    telemetry_s: float = 10.0
    #: The share of those meters that it waits for, so that a few laggards do not slow every round.
    waited_for: float = 0.85

    # How reports become snapshots.

    #: A report that is this close to a time may stand for it without a second one.
    near_rounds: float = 1 / 16
    #: The longest gap between two reports that is still interpolated.
    longest_gap: float = 4.0
    #: The longest mean that is compared with others, and the fewest reports that make such a mean.
    longest_mean: float = 1.5
    least_for_mean: float = 4.0
    #: A stale reading or a forecast is no evidence. It only keeps the network observable, with a σ
    #: of this many times its size, or of so many pu for a voltage.
    vague: float = 5.0
    vague_voltage: float = 0.3
    #: A reading with less redundancy than this may be checked by nothing but such vague ones.
    least_redundancy: float = 1e-3

    # Spikes.

    #: The least height of a peak, in its meter's σ and in its usual changes.
    peak_sigmas: float = 5.0
    peak_changes: float = 2.0
    #: No load switches on and off within this time.
    brief_s: float = 0.05
    #: The error that the other meters see must be within this share of the peak's height.
    peak_agreement: float = 0.5
    #: A second spike within this time makes a lasting fault.
    recent_spike: int = 2

    # Residuals that stay off.

    #: The most that one round adds to a sum. A load that jumps between two reports can spoil one
    #: round, but not the next.
    clip: float = 4.0
    #: By how much the clipped log likelihood may fall short from the likeliest onset.
    onset_margin: float = 2.0
    #: A round is the first of a gross change if its largest residual is this large, and this many
    #: times the last round's.
    gross_change: float = 8.0
    sudden_factor: float = 2.0
    #: The variance of a normalised residual at first, and the rounds for which that counts.
    first_scatter: float = 2.0
    first_scatter_weight: float = 5.0
    scatter_memory: float = 200.0
    #: A cause is judged by at least this quantile of all meters' scatter, since it may rest on
    #: other meters than the one that led to it.
    scatter_quantile: float = 0.75
    #: An hour counts as at least so many tests, so that slow records and snapshots stay quiet too.
    least_rounds_an_hour: float = 200.0
    snapshots_an_hour: float = 20.0
    #: The variance that a healthy meter's normalised residual gains in an hour, up to 1. Real
    #: errors change a little with the load and the temperature, in ways that the model lacks.
    drift_an_hour: float = 0.25
    #: A shift is looked into when its log likelihood is within this of the threshold for an event.
    trigger_margin: float = 2.0

    # Errors that last, and are within tolerance.

    #: So many simultaneous snapshots show how much of σ is noise.
    enough_for_noise: int = 10
    #: The degrees of freedom that a meter's mean residual counts for, as its neighbours share it.
    own_freedom: float = 0.5
    #: The impedances' errors are ignored where they add less than this share to every variance.
    negligible_network: float = 0.1
    #: A residual of this size, with all errors within tolerance set free, is not one of those.
    intolerable: float = 6.0
    #: A meter's class, and the tolerance of an impedance.
    tolerance: float = 3.0
    #: A change is sudden if it follows so many rounds, and is this share of the error before.
    rounds_before: int = 4
    sudden_share: float = 0.5

    # Which causes are tried.

    #: At most so many are fitted in full: those whose screened log odds are within this much, and
    #: this share, of the best. The share allows for the error of linearising a gross fault.
    shortlist: int = 12
    screen_margin: float = 8.0
    screen_share: float = 0.2
    #: The screening of a tie or of a wrong phase must reach this share of the best reduction of J.
    tie_share: float = 0.25
    #: Meters are tried on other phases if that would leave at most this share of their misfit, and
    #: a J within this of the best move's. A switch that leaves more than that share is in doubt.
    left_share: float = 0.3
    as_good: float = 6.0

    # When a cause is named, and acted on.

    #: Causes whose odds are within this factor of the best one's cannot be told apart from it.
    rival_odds: float = 20.0
    #: A cause is acted on only if it is this probable. A less probable one is named once its log
    #: odds are this many thresholds, and it has lasted for so many rounds.
    probable: float = 0.85
    overwhelming: float = 2.5
    rounds_of_doubt: int = 3
    #: The error bars span what so many of the rivals of a cause that is in doubt would give.
    spanned_rivals: int = 5
    #: The odds that a fault is one of all of a device's channels of a sort, or of all phases.
    odds_together: float = 0.3
    #: A smaller sudden change is no fault of a meter.
    within_accuracy: float = 2.0
    #: Unless readings are simultaneous, a restless load can look like a varying error of this size.
    least_varying: float = 5.0
    #: Two rounds that are not simultaneous suffice if the fault is this large in each.
    gross_in_two: float = 10.0
    #: Faults are told apart one at a time only if each has so many degrees of freedom to itself.
    freedom_for_each: float = 4.0
    #: The odds that a parameter which was found wrong is wrong again, and the share of its error
    #: by which it may still be off.
    odds_again: float = 30.0
    still_off: float = 0.03
    #: A further change of a parameter by less than this share of its error only refines the event,
    #: unless it follows so many rounds without it.
    small_share: float = 0.3
    rounds_before_step: int = 2
    #: A step that leaves less than this share of itself has brought the parameter back.
    back_share: float = 0.5
    #: A tap reading that differs by less than this share is the same position. The finest steps of
    #: tap changers are about 0.3%.
    least_tap_step: float = 1e-4

    # Misfits without a cause.

    #: Such a shift is looked into again once it has grown by this factor, or after some rounds.
    #: That wait doubles, from the least to the most.
    growth: float = 1.25
    least_patience: int = 4
    most_patience: int = 2_048
    #: The same after a misfit that is everywhere.
    diffuse_growth: float = 4.0
    diffuse_patience: int = 64
    #: A misfit matters if its residuals have this mean square, or one of them this size.
    misfit_square: float = 2.5
    misfit_size: float = 5.0
    #: It must last this long unless the readings are simultaneous, and reach so many thresholds.
    misfit_rounds: int = 4
    misfit_thresholds: float = 1.5
    #: It is over after so many rounds in which it does not matter.
    quiet_rounds: int = 10
    #: When it has lasted this long, several wrong parameters are tried together.
    untangled_after: tuple[int, ...] = (8, 64)

    # How much searching there is, in the units of `Fitter.work`.

    #: Each round allows as much as so many snapshots take, and this much more. What is not used is
    #: saved up to the limit, and a lasting cause that is found earns the reward.
    snapshots_a_round: float = 8.0
    credit_a_round: float = 1.0
    most_credit: float = 10_000.0
    reward: float = 1_500.0

    # When a fault has ended.

    #: The log likelihood ratio of right against still wrong.
    recovered: float = 10.0
    #: An error of this size starts that test afresh.
    relapse: float = 4.0
    #: No error counts as larger in it, so that even a gross fault takes a few rounds to end.
    largest_shift: float = 3.0

    # A loss of supply.

    #: A power or a current is nothing below the first, a load above the second, and above the third
    #: so much that no drift would end it.
    nothing: float = 4.5
    something: float = 10.0
    plenty: float = 50.0
    #: A load has just vanished if it was that large this recently.
    just_now: float = 4.0
    dark_pu: float = 0.1
    live_pu: float = 0.5

    # The devices of a whole recording.

    #: A recording is surveyed if it has so many times, and a channel is stuck if it has stood for
    #: as many. Its true value must have moved by this many dead bands, and deviations.
    least_survey: int = 20
    beyond_band: float = 2.0
    beyond_prediction: float = 4.0
    #: The chance that a recording's changes seem to show a wrong clock or sign that is not there.
    false_devices: float = 1e-4
    #: A wrong clock must explain this share of its device's misfit.
    clock_share: float = 0.5
    #: A device is sampled apart from the others if it errs by this share of its large changes. That
    #: is looked for only if reports are at most so many seconds apart.
    least_jitter: float = 0.1
    jitter_matters_s: float = 60.0
    #: A change below this share of another meter's at the same time says nothing of a sign.
    dwarfed: float = 0.2
    #: One explanation is better than another by this many standard errors.
    clearly: float = 3.0
    likely: float = 2.0
    #: The log odds that another order of a device's voltages needs, and the most J that it leaves.
    order_log_odds: float = 7.0
    order_misfit: float = 14.0
    #: How far a three-phase load's phases stray from their mean, and a generator's, as a share.
    unbalance: float = 0.2
    generator_unbalance: float = 0.02
    #: By what share a load changes from one time to the next, if no meter of a load shows that.
    load_change: float = 0.1
    #: Loads below this share of the case's have forecasts that are as much smaller.
    light_load: float = 0.3
    #: It takes so many metered loads to say that, since any one may be idle.
    loads_for_level: int = 5

    # Calibration.

    #: J over its degrees of freedom, above which the changes do not explain the readings.
    poor_fit: float = 1.5
    #: A reading is wild this far from its meter's usual residual. A snapshot may have so many.
    wild: float = 5.0
    wild_in_a_snapshot: int = 3
    #: The log odds that a switch, a sign or a phase needs to be changed throughout.
    switch_log_odds: float = 20.0
    #: The prior odds that any one of all the parameters is wrong.
    false_changes: float = 0.05
    #: While the choice is made, sizes have a normal prior of this many scales.
    ridge_scales: float = 3.0


EVENTS = EventConstants()
