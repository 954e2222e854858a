"""Sparse least squares with a prior, up and down a tree of cliques.

Going up, each clique eliminates its pivots from its own rows and its children's updates. Going
down, each gets a root L of its columns' covariance LLᵀ. A variance is then the sum of squares
‖hL‖², in which far less cancels than in hΣhᵀ. The next prior says of each clique's kept pivots what
its kept separator tells of them. That keeps each clique's covariance, and forgets the rest.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, spans
from pydsse.kernels.compiler import inline, kernel
from pydsse.kernels.lanes import WIDTH, View, as_lanes, fma, lane_sum, splat
from pydsse.tracking.cliques.householder import (
    Block,
    blank_row,
    flat_buffer,
    make_block,
    triangularise,
    vectors_for,
)
from pydsse.tracking.cliques.pointers import Pointer, at
from pydsse.tracking.cliques.tree import Tree


class SparseProblem(NamedTuple):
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
    return at(tree.by_role, tree.start[clique])[number + others * (number >= of_separator)]


@inline
def _new_row(block: Block, row: int, vectors: int) -> Pointer:
    return at(block.entries, blank_row(block.entries, row, vectors))


@inline
def _add_updates(tree: Tree, work: Work, clique: int, vectors: int) -> int:
    """Each of these three puts rows into the block, and returns how many it then has."""
    rows, width = 0, _width(tree, clique)
    for number in range(tree.child_start[clique], tree.child_start[clique + 1]):
        child = tree.children[number]
        places = at(tree.place_in_parent, tree.start[child] + tree.pivots[child])
        shared = _width(tree, child) - tree.pivots[child]
        for i in range(shared):
            update = at(work.updates, tree.update_at[child] + i * (shared + 1))
            if update[i] != 0:
                row, rows = _new_row(work.block, rows, vectors), rows + 1
                for j in range(i, shared):
                    row[places[j]] = update[j]
                row[width] = update[shared]
    return rows


@inline
def _add_prior(
    tree: Tree, prior: Floats, block: Block, clique: int, rows: int, vectors: int
) -> int:
    before = tree.kept_in_separator[clique]
    pivots = tree.kept_pivots[clique]
    twins = at(block.members, 0)
    for j in range(before + pivots):
        twins[j] = at(tree.twin_place, tree.start[clique])[_kept_place(tree, clique, j)]
    for i in range(pivots):
        row = _new_row(block, rows + i, vectors)
        own = at(prior, tree.prior_at[clique] + i * (before + pivots))
        for j in range(before + i + 1):
            row[twins[j]] = own[j]
    return rows + pivots


@inline
def _entries_of(tree: Tree, problem: SparseProblem, row: int) -> tuple[Pointer, Pointer, int]:
    """A row's places and derivatives, and their number."""
    first, end = at(tree.entry_start, row)[0], at(tree.entry_start, row)[1]
    return at(tree.entry_place, first), at(problem.jacobian, first), end - first


@inline
def _add_rows(
    tree: Tree, problem: SparseProblem, block: Block, clique: int, rows: int, vectors: int
) -> int:
    for number in range(tree.row_start[clique], tree.row_start[clique + 1]):
        own = at(tree.row, 0)[number]
        root_weight = at(problem.root_weight, 0)[own]
        if root_weight > 0:
            row, rows = _new_row(block, rows, vectors), rows + 1
            places, derivatives, count = _entries_of(tree, problem, own)
            for i in range(count):
                row[places[i]] += root_weight * derivatives[i]
            row[_width(tree, clique)] = root_weight * problem.residual[own]
    return rows


@inline
def _keep_triangle(block: Block, first: int, end: int, width: int, target: Pointer) -> None:
    """The pivots of the columns from `first` to `end`. A missing one has a zero diagonal."""
    for column in range(first, end):
        row, pivot = (column - first) * (width + 1 - first) - first, block.pivot[column]
        target[row + column] = 0.0
        for j in range(column, width + 1 if pivot >= 0 else 0):
            target[row + j] = at(block.entries, pivot)[j]


@inline
def _eliminate(tree: Tree, problem: SparseProblem, prior: Floats, work: Work, clique: int) -> float:
    """Returns the squares of the residuals that no column can take up."""
    block, width, pivots = work.block, _width(tree, clique), tree.pivots[clique]
    vectors = vectors_for(width + 1)
    rows = _add_updates(tree, work, clique, vectors)
    rows = _add_prior(tree, prior, block, clique, rows, vectors)
    rows = _add_rows(tree, problem, block, clique, rows, vectors)
    squares = 0.0
    for left in range(triangularise(block, rows, width, vectors)):
        squares += block.entries[block.waiting[left] + width] ** 2
    _keep_triangle(block, 0, pivots, width, at(work.upper, tree.upper_at[clique]))
    _keep_triangle(block, pivots, width, width, at(work.updates, tree.update_at[clique]))
    return squares


@inline
def _as_column(block: Block, column: int, vectors: int, values: Pointer, count: int) -> None:
    target = at(block.entries, column)
    for row in range(count):
        target[row * vectors * WIDTH] = values[row]


@inline
def _root_of_separator(tree: Tree, work: Work, clique: int) -> None:
    """Take the separator's rows of the parent's root, and turn them into a triangle."""
    block, parent, width = work.block, tree.parent[clique], _width(tree, clique)
    places, shared = at(tree.by_role, tree.start[clique]), width - tree.pivots[clique]
    its_width, vectors = _width(tree, parent) if parent >= 0 else 0, vectors_for(shared)
    for source in range(its_width):
        blank_row(block.entries, source, vectors)
    for j in range(shared):
        its_place = tree.place_in_parent[tree.start[clique] + places[j]]
        its_row = tree.root_at[parent] + its_place * WIDTH * vectors_for(its_width)
        _as_column(block, j, vectors, at(work.roots, its_row), its_width)
    triangularise(block, its_width, shared, vectors)
    root, pivot = work.roots[tree.root_at[clique] :], at(block.pivot, 0)
    for j in range(shared):
        row, column = at(root, blank_row(root, places[j], vectors_for(width))), at(block.entries, j)
        for k in range(j + 1):
            row[k] = column[pivot[k]] if pivot[k] >= 0 else 0.0


@inline
def _squares(row: View, vectors: int) -> float:
    total = splat(0.0)
    for vector in range(vectors):
        total = fma(row[vector], row[vector], total)
    return lane_sum(total)


@inline
def _solve_step(tree: Tree, work: Work, clique: int, out: Posterior) -> None:
    """Back-substitute, and leave the clique's step in the block's vector."""
    columns, width = at(tree.column, tree.start[clique]), _width(tree, clique)
    step, pivots, whole = at(work.block.vector, 0), tree.pivots[clique], at(out.step, 0)
    for place in range(pivots, width):
        step[place] = whole[columns[place]]
    for place in range(pivots - 1, -1, -1):
        upper = at(work.upper, tree.upper_at[clique] + place * (width + 1))
        rest, reciprocal = upper[width], 1.0 / upper[place]
        for later in range(width - 1, place, -1):
            rest -= upper[later] * step[later]
        whole[columns[place]] = step[place] = rest * reciprocal


@inline
def _root_of_pivots(tree: Tree, work: Work, clique: int, out: Posterior) -> None:
    """Back-substitute likewise. Each pivot brings one more source of error, and so one column."""
    root, width = work.roots[tree.root_at[clique] :], _width(tree, clique)
    vectors, columns = vectors_for(width), at(tree.column, tree.start[clique])
    for place in range(tree.pivots[clique] - 1, -1, -1):
        upper = at(work.upper, tree.upper_at[clique] + place * (width + 1))
        row, reciprocal = at(root, blank_row(root, place, vectors)), 1.0 / upper[place]
        for vector in range(vectors_for(width - 1 - place)):
            rows, total = as_lanes(root) + vector, splat(0.0)
            # Only pivots reach beyond the separator's columns of the root.
            is_beyond = vector * WIDTH >= width - tree.pivots[clique]
            for later in range(width - 1 - is_beyond * vector * WIDTH, place, -1):
                total = fma(upper[later], rows[later * vectors], total)
            rows[place * vectors] = total * -reciprocal
        row[width - 1 - place] = reciprocal
    for place in range(tree.pivots[clique]):
        out.column_variance[columns[place]] = _squares(as_lanes(root) + place * vectors, vectors)


@inline
def _fit_rows(tree: Tree, problem: SparseProblem, work: Work, clique: int, out: Posterior) -> None:
    root, last = as_lanes(work.roots[tree.root_at[clique] :]), as_lanes(work.combination)
    vectors, step = vectors_for(_width(tree, clique)), at(work.block.vector, 0)
    for number in range(tree.row_start[clique], tree.row_start[clique + 1]):
        row = at(tree.row, 0)[number]
        if at(problem.root_weight, 0)[row] > 0 or problem.is_asked[row]:
            places, derivatives, count = _entries_of(tree, problem, row)
            fitted, squares, products = 0.0, splat(0.0), splat(0.0)
            for i in range(count):
                fitted += derivatives[i] * step[places[i]]
            for vector in range(vectors):
                total = splat(0.0)
                for i in range(count):
                    total = fma(derivatives[i], root[places[i] * vectors + vector], total)
                squares, products = fma(total, total, squares), fma(total, last[vector], products)
                last[vector] = total
            out.fitted[row], out.variance[row] = fitted, lane_sum(squares)
            out.covariance[row] = lane_sum(products)


@inline
def _invert_transposed(work: Work, count: int, vectors: int) -> None:
    """Of the block's triangle."""
    pivot = at(work.block.pivot, 0)
    for j in range(count):
        column = at(work.block.entries, j)
        row = at(work.inverse, blank_row(work.inverse, j, vectors))
        reciprocal = 1.0 / column[pivot[j]] if pivot[j] >= 0 else np.nan
        for vector in range(vectors_for(j)):
            rows, total = as_lanes(work.inverse) + vector, splat(0.0)
            for k in range(vector * WIDTH, j):
                total = fma(column[max(pivot[k], 0)], rows[k * vectors], total)
            rows[j * vectors] = total * -reciprocal
        row[j] = reciprocal


@inline
def _project(tree: Tree, work: Work, clique: int, prior: Floats) -> None:
    """With the kept columns' covariance UᵀU, the prior's rows are the pivots' rows of U⁻ᵀ."""
    block, before, width = work.block, tree.kept_in_separator[clique], _width(tree, clique)
    count = before + tree.kept_pivots[clique]
    vectors, stride = vectors_for(count), WIDTH * vectors_for(width)
    for source in range(width):
        blank_row(block.entries, source, vectors)
    for j in range(count):
        own = at(work.roots, tree.root_at[clique] + _kept_place(tree, clique, j) * stride)
        _as_column(block, j, vectors, own, j + 1 if j < before else width)
    triangularise(block, width, count, vectors)
    _invert_transposed(work, count, vectors)
    for j in range(before, count):
        row = at(prior, tree.prior_at[clique] + (j - before) * count)
        for k in range(j + 1):
            row[k] = at(work.inverse, j * vectors * WIDTH)[k]


@kernel
def solve(tree: Tree, problem: SparseProblem, prior: Floats, work: Work, out: Posterior) -> float:
    """Fill `out`, and return the minimum."""
    minimum = 0.0
    for clique in range(len(tree.pivots)):
        minimum += _eliminate(tree, problem, prior, work, clique)
    for clique in range(len(tree.pivots) - 1, -1, -1):
        _root_of_separator(tree, work, clique)
        _root_of_pivots(tree, work, clique, out)
        _solve_step(tree, work, clique, out)
        _fit_rows(tree, problem, work, clique, out)
        _project(tree, work, clique, out.prior)
    return minimum


def independent_prior(tree: Tree) -> Floats:
    """A prior by which each twin has the variance 1, whatever the others are."""
    prior, (clique, pivot) = np.zeros(tree.prior_at[-1]), spans(0 * tree.pivots, tree.kept_pivots)
    before = tree.kept_in_separator[clique]
    prior[tree.prior_at[clique] + pivot * (before + tree.kept_pivots[clique] + 1) + before] = 1
    return prior
