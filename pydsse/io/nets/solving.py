"""Opens a pandapower net, and has pandapower solve it and build its matrices."""

import copy
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydsse.errors import InputError, listing
from pydsse.text_files import read_text

_INSTALL = "Install it with `pip install pandapower`, which is pydsse's extra [pandapower]."
_TOLERANCES_MVA = 1e-10, 1e-8
_MOST_ITERATIONS = 50
_MOVED = 1e-8  # MW or pu
#: CGMES writes it for "no limit". `to_json` rounds it up, and `from_json` then fails on it.
_LARGEST_FLOAT = re.compile(r"1\.797693\d+e\+?308")
_NOT_MODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")


def is_net(given: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(given).__mro__)


@contextmanager
def _quietly(failure: str) -> Iterator[None]:
    """pandapower raises many kinds of error, and logs and warns of its own affairs."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(failure.format(" ".join(str(error).split())[:300])) from None
    finally:
        logger.setLevel(level)


def _braced(text: object) -> str:
    return str(text).replace("{", "{{").replace("}", "}}")


def read_net(path: Path) -> Any:
    try:
        import pandapower
    except ImportError:
        raise InputError(f"Only pandapower can load {path.name}. {_INSTALL}") from None
    remedy = "Save it again with `pandapower.to_json`."
    with _quietly(f"pandapower could not load {_braced(path)}: {{}}. {remedy}"):
        text = _LARGEST_FLOAT.sub("1e308", read_text(path))
        net = pandapower.from_json_string(text, convert=True)
    if not is_net(net):
        raise InputError(f"{path} holds no pandapower net. {remedy}")
    return net


def solved_net(net: Any, name: str) -> Any:
    """A copy with the results of `runpp`."""
    import pandapower

    own = ((table, net[table]) for table in _NOT_MODELLED if table in net and len(net[table]))
    if refused := [f"{table}.{n}" for table, rows in own for n in rows.index[rows["in_service"]]]:
        raise InputError(
            f"Case {name}: {listing(refused, 6)} has no model here. Take it out of service, or "
            "replace it by a shunt, an impedance or a static generator."
        )
    net, remedy = copy.deepcopy(net), "Mend the net so that `runpp` solves it."
    with _quietly(f"Case {_braced(name)}: pandapower's power flow fails: {{}}. {remedy}"):
        for tolerance in _TOLERANCES_MVA:
            try:
                own_options = {"tolerance_mva": tolerance, "max_iteration": _MOST_ITERATIONS}
                pandapower.runpp(net, numba=False, **own_options)
            except pandapower.LoadflowNotConverged:
                if tolerance == _TOLERANCES_MVA[-1]:
                    raise
            else:
                break
    return net


def drop_idle_switches(solved: Any) -> None:
    """One between a bus and itself carries nothing. Converters leave such behind."""
    switches = solved.switch
    solved.switch = switches[(switches["et"] != "b") | (switches["bus"] != switches["element"])]


def hold_generators(solved: Any) -> bool:
    """Give them the powers and voltages of the solution, and say whether that changes any."""
    gen, columns = solved.gen, ["p_mw", "vm_pu"]
    is_on = gen["in_service"].astype(bool) & ~gen["slack"].astype(bool)
    found = solved.res_gen.loc[gen.index[is_on], columns].query("vm_pu > 0")
    given = gen.loc[found.index, columns].astype(float)
    given["p_mw"] *= gen["scaling"]
    moved = found[((found - given).abs() > _MOVED).any(axis=1)]
    gen.loc[moved.index, [*columns, "scaling"]] = moved.assign(scaling=1.0)
    return bool(len(moved))


def whole_matrices(solved: Any, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """pandapower's own `ppc` and its lookups, with every branch closed and no two buses fused."""
    from pandapower.auxiliary import _add_auxiliary_elements
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(solved)
    for table in ("bus", "line", "trafo", "trafo3w", "impedance"):
        net[table]["in_service"] = True
    net.switch["closed"] = True
    net.switch.loc[~(net.switch["z_ohm"] > 0), "z_ohm"] = 1.0
    net._options.update(
        check_connectivity=False, init_results=False, init_vm_pu="flat", init_va_degree="flat"
    )
    remedy = "Look for an element that is out of service and lacks its data."
    with _quietly(f"Case {_braced(name)}: pandapower cannot build it whole: {{}}. {remedy}"):
        _add_auxiliary_elements(net)
        return _pd2ppc(net)[0], net._pd2ppc_lookups
