"""Questions about a case alone: its power flow and its μPMUs."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pydsse.errors import InputError, PydsseWarning
from pydsse.grid.build import build_network
from pydsse.grid.case import Case
from pydsse.grid.network import Network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.io.cases import loading as cases
from pydsse.io.cases.loading import CaseLike
from pydsse.io.meters.columns import node_columns, voltage_columns
from pydsse.metering import placement


def load_case(case: CaseLike) -> Case:
    """Load and check a network in the format of MATPOWER, OpenDSS, pandapower or PSS/E.

    Args:
        case: The name of a MATPOWER or a bundled case; the path of a `.m`, `.mat`, `.dss`, `.json`
            or `.raw` file; a pandapower net; or a dictionary with `baseMVA`, `bus`, `gen` and
            `branch` in MATPOWER's units. A `.m` or `.dss` file is run as a program, so load only
            files that you trust.

    Example:
        >>> mpc = pydsse.load_case("case33bw").to_dict()
        >>> mpc["bus"][:, 2:4] *= 1.2  # all loads, in MW and MVAr
        >>> heavier = pydsse.load_case(mpc)
    """
    return cases.load_case(case)


def _network(case: CaseLike) -> Network:
    network = build_network(load_case(case))
    for note in network.case.notes:
        warnings.warn(note, PydsseWarning, stacklevel=3)
    return network


def power_flow(case: CaseLike) -> pd.DataFrame:
    """Solve the AC power flow by Newton's method, without Octave.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`.

    Returns:
        `bus`, `vm_pu` and `va_deg` in degrees. An isolated bus has NaN. With three phases there is
        a row for each `phase` that has a supply, and each bus's `unbalance_pct`. With neutrals,
        `vln_pu` is the voltage to the bus's neutral, and `vn_pu` the neutral's own.

    Example:
        >>> lowest = pydsse.power_flow("case33bw")["vm_pu"].min()
    """
    network = _network(case)
    voltage = solve_power_flow(network)
    solved = voltage_columns(network, voltage[None])
    if network.has_phases:
        return pd.DataFrame(node_columns(network, np.arange(network.shown)) | solved)
    buses = pd.DataFrame({"bus": network.case.bus_labels})
    buses = buses.join(pd.DataFrame(solved, index=network.bus_rows))
    return buses.assign(bus_name=network.case.bus_names) if network.case.bus_names else buses


def place_pmus(
    case: CaseLike,
    *,
    existing: Sequence[int | str] = (),
    forbidden: Sequence[int | str] = (),
    time_limit_s: float = placement.TIME_LIMIT_S,
) -> pd.DataFrame:
    """Find the fewest μPMUs that see every bus. A μPMU sees its own bus and its neighbours.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`.
        existing: The buses that have a μPMU already.
        forbidden: The buses that cannot have one.
        time_limit_s: Seconds to search. After that, or after Ctrl-C, the best placement so far is
            returned, with a warning.

    Returns:
        The `bus` of each μPMU, the existing ones included.

    Example:
        >>> buses = pydsse.place_pmus("case33bw", existing=[1], forbidden=[2, 3])["bus"]
    """
    network = _network(case)
    if not time_limit_s > 0:
        raise InputError(f"The time limit must be above 0 seconds, not {time_limit_s}.")
    found = placement.Placement(network, existing, forbidden)
    found.run_until_interrupted(time_limit_s)
    for caveat in found.caveats:
        warnings.warn(f"{caveat} A longer --time-limit may settle it.", PydsseWarning, stacklevel=2)
    return pd.DataFrame({"bus": pd.unique(network.bus_label[found.nodes])})
