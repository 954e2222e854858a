"""Says what is measured and what is made up in a study's true loads."""

from pydsse.loads import daily
from pydsse.loads.profiles import Profiles, Q
from pydsse.loads.stretches import MOST_Q_RATIO

JUMPS_NOT_SIMULATED = (
    "The fitted loads have jumps, but the true loads stay OU, with the same mean, sd and theta. "
    "For true loads that jump, give --profiles."
)


def _counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"


def _origin(profiles: Profiles, per_bus: int, keeps_time: bool) -> str:
    stretches = f"the sum of {per_bus:,} stretches" if per_bus > 1 else "one"
    count = len(profiles.records)
    source = f"{count} simulated homes with switching appliances"
    if profiles.name == daily.NAME:
        source = f"{count} simulated streets and firms, some with PV"
    if profiles.is_measured:
        source = f"the {_counted(count, 'profile', 'profiles')} in {profiles.name}"
    offsets = "each from its start" if keeps_time else "at random offsets"
    return (
        f"Each true load is {stretches} of {source}, {offsets}, scaled so that "
        "the mean consumption of all the data is the case's load."
    )


def _what_is_measured(profiles: Profiles) -> str:
    if not profiles.is_measured:
        return "Nothing is measured: the loads, the network and the meters are all simulated."
    measured = {
        (False, False): "P is",
        (True, False): "P and Q are",
        (False, True): "P and PV are",
        (True, True): "P, Q and PV are",
    }[profiles.has_q, profiles.has_pv]
    return (
        f"{measured} measured, and held from each reading to the next. The network and the meters "
        "are simulated."
    )


def _reactive_power(profiles: Profiles) -> list[str]:
    if not profiles.has_q:
        return [
            "Q is made up: each stretch's Q follows its consumed P, at a random 0 to "
            f"{MOST_Q_RATIO:g} times the bus's ratio of Q to P."
        ]
    if profiles.has_positive_mean(Q):
        return []
    return [
        "The mean of the measured Q is negative or near 0, so Q is scaled by the same factor as P, "
        "and a made-up constant brings its mean to the case's."
    ]


def _repeats(profiles: Profiles, duration_s: float) -> list[str]:
    if not (short := int((profiles.span_s < duration_s).sum())):
        return []
    return [
        f"The study is longer than {short:,} of the {len(profiles.records):,} profiles; the "
        f"shortest has {profiles.span_s.min():,.6g} s. They wrap round to their start and repeat."
    ]


def profile_notes(
    profiles: Profiles, per_bus: int, duration_s: float, keeps_time: bool = False
) -> list[str]:
    """Sentences for run.json on `per_bus` stretches of `profiles` that run for `duration_s` s.

    Example: `profile_notes(appliance_profiles(), 20, 600.0)`.
    """
    return [
        _origin(profiles, per_bus, keeps_time),
        _what_is_measured(profiles),
        *_reactive_power(profiles),
        *_repeats(profiles, duration_s),
        *(f"Profiles: {note}" for note in profiles.notes),
    ]
