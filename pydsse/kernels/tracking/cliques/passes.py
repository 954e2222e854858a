"""Sparse least squares with a prior, up and down a tree of cliques.

Going up, each clique eliminates its pivots from its own rows and its children's updates. Going
down, each gets a root L of its columns' covariance LLᵀ. A variance is then the sum of squares
‖hL‖², in which far less cancels than in hΣhᵀ. The next prior says of each clique's kept pivots what
its kept separator tells of them. That keeps each clique's covariance, and forgets the rest.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, spans
from pydsse.kernels.compiler import inline, kernel, routine
from pydsse.kernels.lanes import WIDTH, View, fma, lane_sum, splat, view
from pydsse.kernels.tracking.cliques.householder import (
    Block,
    blank_row,
    flat_buffer,
    make_block,
    triangularise,
    vectors_for,
)
from pydsse.kernels.tracking.cliques.tree import Tree


class Problem(NamedTuple):
    """Minimise ‖W^½ (residual − H·step)‖² + ‖prior·step of the twins‖²."""

    jacobian: Floats  # the entries of H; those with the same column add up
    residual: Floats
    root_weight: Floats
    is_asked: Bools  # for a row without weight: whether its results are wanted


class Posterior(NamedTuple):
    step: Floats  # of each column, and
    column_variance: Floats
    fitted: Floats  # h·step of each row,
    variance: Floats  # its variance, and
    covariance: Floats  # its covariance with the row before it, if they have the same columns
    prior: Floats  # for the next problem


class Work(NamedTuple):
    block: Block
    upper: Floats  # each clique's rows of R, with their residuals
    updates: Floats
    roots: Floats
    inverse: Floats  # of one triangle
    combination: Floats  # hL of the last row


def make_work(tree: Tree) -> Work:
    width = int(np.diff(tree.start).max()) + WIDTH
    sizes = tree.upper_at[-1], tree.update_at[-1], tree.root_at[-1], width**2, width
    return Work(make_block(tree.most_rows, tree.most_entries), *map(flat_buffer, sizes))


def make_posterior(tree: Tree) -> Posterior:
    columns, rows = tree.pivots.sum(), len(tree.row)
    return Posterior(*map(np.zeros, (columns, columns, rows, rows, rows, tree.prior_at[-1])))


@inline
def _width(tree: Tree, clique: int) -> int:
    return tree.start[clique + 1] - tree.start[clique]


@inline
def _kept_place(tree: Tree, clique: int, number: int) -> int:
    """The separator's kept columns come first, and then the kept pivots."""
    of_separator = tree.kept_in_separator[clique]
    others = _width(tree, clique) - tree.pivots[clique] - of_separator
    return tree.by_role[tree.start[clique] + number + others * (number >= of_separator)]


@routine
def _add_updates(tree: Tree, work: Work, clique: int, vectors: int) -> int:
    """Each of these three puts rows into the block, and returns how many it then has."""
    entries, rows, width = work.block.entries, 0, _width(tree, clique)
    for child in tree.children[tree.child_start[clique] : tree.child_start[clique + 1]]:
        places = tree.place_in_parent[
            tree.start[child] + tree.pivots[child] : tree.start[child + 1]
        ]
        for i in range(len(places)):
            update = work.updates[tree.update_at[child] + i * (len(places) + 1) :]
            if update[i] != 0:
                row, rows = entries[blank_row(entries, rows, vectors) :], rows + 1
                for j in range(i, len(places)):
                    row[places[j]] = update[j]
                row[width] = update[len(places)]
    return rows


@routine
def _add_prior(
    tree: Tree, prior: Floats, block: Block, clique: int, rows: int, vectors: int
) -> int:
    before, pivots = tree.kept_in_separator[clique], tree.kept_pivots[clique]
    for j in range(before + pivots):
        block.members[j] = tree.twin_place[tree.start[clique] + _kept_place(tree, clique, j)]
    for i in range(pivots):
        row = block.entries[blank_row(block.entries, rows + i, vectors) :]
        own = prior[tree.prior_at[clique] + i * (before + pivots) :]
        for j in range(before + i + 1):
            row[block.members[j]] = own[j]
    return rows + pivots


@routine
def _add_rows(
    tree: Tree, problem: Problem, block: Block, clique: int, rows: int, vectors: int
) -> int:
    for own in tree.row[tree.row_start[clique] : tree.row_start[clique + 1]]:
        root_weight = problem.root_weight[own]
        if root_weight > 0:
            row, rows = block.entries[blank_row(block.entries, rows, vectors) :], rows + 1
            for entry in range(tree.entry_start[own], tree.entry_start[own + 1]):
                row[tree.entry_place[entry]] += root_weight * problem.jacobian[entry]
            row[_width(tree, clique)] = root_weight * problem.residual[own]
    return rows


@inline
def _keep_triangle(block: Block, first: int, end: int, width: int, target: Floats) -> None:
    """The pivots of the columns from `first` to `end`. A missing one has a zero diagonal."""
    for column in range(first, end):
        row = target[(column - first) * (width + 1 - first) :]
        row[column - first] = 0.0
        if block.pivot[column] >= 0:
            source, own = block.entries[block.pivot[column] + column :], row[column - first :]
            for j in range(width + 1 - column):
                own[j] = source[j]


@routine
def _eliminate(tree: Tree, problem: Problem, prior: Floats, work: Work, clique: int) -> float:
    """Returns the squares of the residuals that no column can take up."""
    block, width, pivots = work.block, _width(tree, clique), tree.pivots[clique]
    vectors = vectors_for(width + 1)
    rows = _add_updates(tree, work, clique, vectors)
    rows = _add_prior(tree, prior, block, clique, rows, vectors)
    rows = _add_rows(tree, problem, block, clique, rows, vectors)
    squares = 0.0
    for row in block.waiting[: triangularise(block, rows, width, vectors)]:
        squares += block.entries[row + width] ** 2
    _keep_triangle(block, 0, pivots, width, work.upper[tree.upper_at[clique] :])
    _keep_triangle(block, pivots, width, width, work.updates[tree.update_at[clique] :])
    return squares


@inline
def _as_column(block: Block, column: int, vectors: int, values: Floats, count: int) -> None:
    target = block.entries[column:]
    for row in range(count):
        target[row * vectors * WIDTH] = values[row]


@routine
def _root_of_separator(tree: Tree, work: Work, clique: int) -> None:
    """Take the separator's rows of the parent's root, and turn them into a triangle."""
    block, first, parent = work.block, tree.start[clique], tree.parent[clique]
    width, its_width = _width(tree, clique), _width(tree, parent) if parent >= 0 else 0
    places, its_stride = (
        tree.by_role[first : first + width - tree.pivots[clique]],
        WIDTH * vectors_for(its_width),
    )
    vectors = vectors_for(len(places))
    for source in range(its_width):
        blank_row(block.entries, source, vectors)
    for j, place in enumerate(places):
        its_row = tree.root_at[parent] + tree.place_in_parent[first + place] * its_stride
        _as_column(block, j, vectors, work.roots[its_row:], its_width)
    triangularise(block, its_width, len(places), vectors)
    root = work.roots[tree.root_at[clique] :]
    for j, place in enumerate(places):
        row = root[blank_row(root, place, vectors_for(width)) :]
        for k in range(j + 1):
            row[k] = block.entries[block.pivot[k] + j] if block.pivot[k] >= 0 else 0.0


@inline
def _squares(row: View, vectors: int) -> float:
    total = splat(0.0)
    for vector in range(vectors):
        total = fma(row[vector], row[vector], total)
    return lane_sum(total)


@routine
def _solve_pivots(tree: Tree, work: Work, clique: int, out: Posterior) -> None:
    """Back-substitute for the step, and for the pivots' rows of the root."""
    columns, root = (
        tree.column[tree.start[clique] : tree.start[clique + 1]],
        work.roots[tree.root_at[clique] :],
    )
    width, step = len(columns), work.block.vector
    vectors = vectors_for(width)
    for place in range(tree.pivots[clique], width):
        step[place] = out.step[columns[place]]
    for place in range(tree.pivots[clique] - 1, -1, -1):
        upper = work.upper[tree.upper_at[clique] + place * (width + 1) :]
        reciprocal, rest = 1.0 / upper[place], upper[width]
        for later in range(width - 1, place, -1):
            rest -= upper[later] * step[later]
        out.step[columns[place]] = step[place] = rest * reciprocal
        blank_row(root, place, vectors)
        for vector in range(vectors_for(width - 1 - place)):  # the later rows end before that
            rows, total = view(root) + vector, splat(0.0)
            for later in range(width - 1, place, -1):
                total = fma(upper[later], rows[later * vectors], total)
            rows[place * vectors] = total * -reciprocal
        root[place * vectors * WIDTH + width - 1 - place] = reciprocal
    for place in range(tree.pivots[clique]):
        out.column_variance[columns[place]] = _squares(view(root) + place * vectors, vectors)


@routine
def _fit_rows(tree: Tree, problem: Problem, work: Work, clique: int, out: Posterior) -> None:
    root, last = view(work.roots[tree.root_at[clique] :]), view(work.combination)
    vectors, step = vectors_for(_width(tree, clique)), work.block.vector
    for row in tree.row[tree.row_start[clique] : tree.row_start[clique + 1]]:
        if problem.root_weight[row] > 0 or problem.is_asked[row]:
            first, end = tree.entry_start[row], tree.entry_start[row + 1]
            places, derivatives = tree.entry_place[first:end], problem.jacobian[first:end]
            fitted, squares, products = 0.0, splat(0.0), splat(0.0)
            for i in range(len(places)):
                fitted += derivatives[i] * step[places[i]]
            for vector in range(vectors):
                total = splat(0.0)
                for i in range(len(places)):
                    total = fma(derivatives[i], root[places[i] * vectors + vector], total)
                squares, products = fma(total, total, squares), fma(total, last[vector], products)
                last[vector] = total
            out.fitted[row], out.variance[row] = fitted, lane_sum(squares)
            out.covariance[row] = lane_sum(products)


@routine
def _project(tree: Tree, work: Work, clique: int, prior: Floats) -> None:
    """With the kept columns' covariance UᵀU, the prior's rows are the pivots' rows of U⁻ᵀ."""
    block, before, width = work.block, tree.kept_in_separator[clique], _width(tree, clique)
    count = before + tree.kept_pivots[clique]
    vectors, stride = vectors_for(count), WIDTH * vectors_for(width)
    for source in range(width):
        blank_row(block.entries, source, vectors)
    for j in range(count):
        own = tree.root_at[clique] + _kept_place(tree, clique, j) * stride
        _as_column(block, j, vectors, work.roots[own:], width)
    triangularise(block, width, count, vectors)
    for j in range(count):
        reciprocal = 1.0 / block.entries[block.pivot[j] + j] if block.pivot[j] >= 0 else np.nan
        row = work.inverse[blank_row(work.inverse, j, vectors) :]
        for vector in range(vectors_for(j)):
            rows, total = view(work.inverse) + vector, splat(0.0)
            for k in range(vector * WIDTH, j):
                total = fma(block.entries[block.pivot[k] + j], rows[k * vectors], total)
            rows[j * vectors] = total * -reciprocal
        row[j] = reciprocal
    for j in range(before, count):
        own_row = prior[tree.prior_at[clique] + (j - before) * count :]
        row = work.inverse[j * vectors * WIDTH :]
        for k in range(j + 1):
            own_row[k] = row[k]


@kernel
def solve(tree: Tree, problem: Problem, prior: Floats, work: Work, out: Posterior) -> float:
    """Fill `out`, and return the minimum."""
    minimum = 0.0
    for clique in range(len(tree.pivots)):
        minimum += _eliminate(tree, problem, prior, work, clique)
    for clique in range(len(tree.pivots) - 1, -1, -1):
        _root_of_separator(tree, work, clique)
        _solve_pivots(tree, work, clique, out)
        _fit_rows(tree, problem, work, clique, out)
        _project(tree, work, clique, out.prior)
    return minimum


def independent_prior(tree: Tree) -> Floats:
    """A prior by which each twin has the variance 1, whatever the others are."""
    prior, (clique, pivot) = np.zeros(tree.prior_at[-1]), spans(0 * tree.pivots, tree.kept_pivots)
    before = tree.kept_in_separator[clique]
    prior[tree.prior_at[clique] + pivot * (before + tree.kept_pivots[clique] + 1) + before] = 1
    return prior
