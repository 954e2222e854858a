"""What either filter carries from one update to the next. Saved files hold these fields by name."""

from typing import Any, NamedTuple

from pydsse.arrays import Floats
from pydsse.tracking.dynamics.learning import LoadEvidence
from pydsse.tracking.dynamics.process import Parameters, StatePrior
from pydsse.tracking.flow import FlowPoint

#: How many provisional jumps are followed at a time.
SLOTS = 4


class Hypotheses(NamedTuple):
    """The prior odds of each explanation. They are changed in place."""

    jump: Floats  # (groups, sizes): a jump that no measurement has shown yet
    bad_meter: Floats  # of each meter: `gross_error_odds`, or 1 once others have contradicted it
    misplaced: Floats  # of each state: it had one of the jumps since its own meter last passed
    misplaced_square: Floats  # the mean square of those jumps, times these odds


class Provisional(NamedTuple):
    """Jumps that may yet prove to be one meter's bias; a row for each slot. Changed in place."""

    meter: Floats  # its number
    square: Floats  # of the innovation that showed the jump; 0 if the slot is free
    signature: Floats  # (slots, states): truth minus estimate, for each unit of bias
    gradient: Floats  # the evidence so far, as in `Scores`
    information: Floats


class Tests(NamedTuple):
    """What the update found in which a meter's report arrived; an entry for each meter."""

    variance: Floats
    leverage: Floats
    normalised: Floats
    term: Floats  # its part of the update's νᵀS⁻¹ν; NaN if it only fixed an angle offset


class FilterMemory(NamedTuple):
    """All that the filter carries from one update to the next. It is changed in place."""

    time: Floats  # one entry: that of the last update
    no_restart_until: Floats  # one entry
    estimate: Any  # a `Gaussian` in the exact filter, and `Cliques` in the other
    hypotheses: Hypotheses
    provisional: Provisional
    parameters: Parameters
    evidence: LoadEvidence
    point: FlowPoint  # the last power flow, from which the measurements are linearised
    sampled: Floats  # when each meter's last report was sampled
    tests: Tests


class FilterState(NamedTuple):
    prior: StatePrior
    memory: FilterMemory
    linearisation: Any  # a named tuple of arrays, which are never changed
