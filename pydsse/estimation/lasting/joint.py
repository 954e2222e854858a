"""One sparse least-squares problem in the lasting errors θ and the states of a few blocks.

Each equation involves the states of one block and a few entries of θ, all from one part of the
feeder. So θ is eliminated among the states, at a cost in proportion to the buses.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.estimation.equations.system import System
from pydsse.estimation.lasting.errors import Blocks, LastingErrors
from pydsse.kernels.equations import Rows
from pydsse.kernels.lanes import WIDTH
from pydsse.kernels.least_squares import solve_linear
from pydsse.metering.equations import node_rows, shared_plan, stiff_groups

#: How many draws stand for the uncertainty of θ. With the readings they fill whole sets of lanes.
DRAWS = 2 * WIDTH - 1
_LEAST_REDUNDANCY = 1e-6
_WIDEST_FRONT = 200  # columns


def probes(
    is_active: Bools, order: Ints | None = None, count: int = DRAWS, seed: int = 0
) -> Floats:
    """`(count, entries)` draws whose squares add up to 1 in each active entry.

    An entry is ±1 in one draw, and 0 in the others. Neighbours in the `order` fall into different
    draws, so a variance that comes from a few of them is exact, and any other is right on average.
    """
    order = np.arange(len(is_active)) if order is None else order
    active, draws = order[is_active[order]], np.zeros((count, len(is_active)))
    signs = np.random.default_rng(seed).integers(2, size=len(active)) * 2.0 - 1
    draws[np.arange(len(active)) % count, active] = signs
    return draws


def prior_draws(errors: LastingErrors, sd: Floats, count: int = DRAWS, seed: int = 0) -> Floats:
    """The sum of their outer products stands for the covariance of θ before any reading."""
    return sd * probes(sd > 0, errors.order, count, seed)


def affordable_blocks(system: System, by_equations: Mapping[float, int]) -> int:
    """The number for the first limit that the equations are within.

    A bus with very many branches makes a dense front, whose cost grows with the cube of the blocks.
    """
    count = next(count for most, count in by_equations.items() if len(system.equations) <= most)
    return int(np.clip(_WIDEST_FRONT // system.symbolic.widest, 1, count))


class JointFit(NamedTuple):
    """A row for each right-hand side. The rows of the problem are the blocks', then θ's prior."""

    errors: Floats
    left: Floats  # the weighted residuals
    redundancy: Floats  # 1 − K_ii, which is the same for all

    def normalised(self, is_tested: Bools) -> Floats:
        """The size of each tested row's residual for the first side, in standard deviations."""
        is_tested = is_tested & (self.redundancy > _LEAST_REDUNDANCY)
        return np.abs(self.left[0]) / np.sqrt(np.where(is_tested, self.redundancy, np.inf))


class Joint:
    """For so many blocks. Its unknowns are their states, and θ in units of its prior deviation."""

    def __init__(self, errors: LastingErrors, blocks: int) -> None:
        system, rows, pairs = errors.system, errors.system.equations.rows, errors.size // 2
        self._errors, self.blocks, nodes = errors, blocks, system.equations.nodes
        #: The equations that have any weight.
        self.equations = np.flatnonzero(system.fixed_root_weight > 0)
        self.equations = np.append(np.arange(len(system.meters)), self.equations)
        place = np.full(len(rows.form), -1)
        place[self.equations] = np.arange(len(self.equations))
        row = place[np.append(np.repeat(np.arange(len(place)), np.diff(rows.start)), errors.row)]
        self._terms = np.argsort(row, kind="stable")[np.sum(row < 0) :]
        node = [
            np.append(rows.node + k * nodes, errors.pair + blocks * nodes) for k in range(blocks)
        ]
        node = [each[self._terms] for each in node] + [blocks * nodes + np.arange(errors.size) // 2]
        lengths = np.append(np.tile(np.bincount(row[row >= 0]), blocks), np.ones(errors.size, int))
        start, own = np.append(0, np.cumsum(lengths)), stiff_groups(system.network, nodes)
        group = np.append(
            own + nodes * np.arange(blocks)[:, None], blocks * nodes + np.arange(pairs)
        )
        self._rows: Rows = node_rows(0, lengths)._replace(node=np.concatenate(node))
        self._plan = shared_plan(start, self._rows.node, np.ones(len(lengths), bool), group)

    def root_weight(self, blocks: Blocks) -> Floats:
        return np.append(blocks.root_weight[:, self.equations], np.ones(self._errors.size))

    def targets(self, vectors: Floats) -> Floats:
        """`(sides, blocks, equations)` as right-hand sides, with zero for the prior."""
        flat = vectors[:, :, self.equations].reshape(len(vectors), -1)
        return np.hstack([flat, np.zeros((len(vectors), self._errors.size))])

    def solve(
        self, blocks: Blocks, sd: Floats, targets: Floats, root_weight: Floats, tests: bool = False
    ) -> JointFit:
        """The redundancy is computed only for `tests`."""
        scaled = blocks.slopes * sd.reshape(-1, 2)[self._errors.pair].ravel()
        entries = np.hstack([blocks.jacobian, scaled]).reshape(self.blocks, -1, 2)[:, self._terms]
        jacobian = np.append(entries, np.tile(np.eye(2), (len(sd) // 2, 1)))
        found = solve_linear(
            self._rows, self._plan, jacobian[None], targets, root_weight[None], tests
        )
        redundancy = 1 - (found.fitted_variance * root_weight**2).ravel()
        return JointFit(sd * found.step[:, -len(sd) :], found.residual * root_weight, redundancy)

    def may_err(self, sd: Floats) -> Bools:
        """The rows of real meters, and those of the entries of θ that have any freedom."""
        return np.append(np.tile(self.equations < self._errors.count, self.blocks), sd > 0)

    def with_probes(self, blocks: Blocks, sd: Floats, root_weight: Floats) -> Floats:
        """The blocks' residuals, and then errors of each row, which give the posterior's draws."""
        count, is_active = len(root_weight) - len(sd), self.may_err(sd) & (root_weight > 0)
        draws = probes(is_active, np.append(count + self._errors.order, np.arange(count)))
        draws /= np.where(is_active, root_weight, 1)
        return np.vstack([self.targets(blocks.residual[None]), draws])
