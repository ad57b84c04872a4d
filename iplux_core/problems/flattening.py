"""Turn the functions and matrices that a user states into flat terms, refusing what is not allowed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from iplux_core.arrays import Index, as_numbers, as_triplets
from iplux_core.errors import InputError, naming
from iplux_core.functions.base import Function
from iplux_core.functions.joint import Ball
from iplux_core.functions.separable import check_order
from iplux_core.functions.terms import AFFINE, BOUNDS, NO_ENTRIES, SMOOTH, Entries, Kind, Terms


def local_terms(function: Function | None, holder: Index, *, smooth: bool) -> Terms:
    """The terms of an `f` (if `smooth`) or an `h` over variables with the given holders."""
    if function is None:
        return Terms()
    with naming("f" if smooth else "h"):
        terms = _flatten(function, holder)
        if function.spreads() and terms.places()[0].any():
            raise InputError("a cost has no rows; leave `rows` out of `.on(...)`")
        if smooth and (terms.entries.keys() - SMOOTH or not all(j.function.smooth for j in terms.joints)):
            raise InputError("it must be smooth; move bounds, balls, ℓ1 terms, hinges and proxes to h")
    return terms


def check_sets(terms: Terms, size: int) -> None:
    if terms.entries.keys() & BOUNDS:
        lower, upper = terms.bounds(size)
        check_order(lower, upper)
        for _, columns, _, ball in terms.joints:
            if isinstance(ball, Ball) and ball.excludes(np.clip(ball.center, lower[columns], upper[columns])):
                raise InputError("the ball and the bounds have no point in common")


def coupling_terms(
    blocks: Sequence[tuple[str, Index, Index, Any]], size: int | None, *, affine: bool
) -> tuple[Terms, Index, int]:
    """A constraint's terms from each block's title, columns, holders and term, in the order of the columns.

    Also returns the holder of each of the terms' places, and the number of rows.
    """
    parts, columns_seen, holders_seen = [], [NO_ENTRIES.column], [NO_ENTRIES.column]
    for title, columns, holders, term in blocks:
        with naming(f"the term of {title}"):
            terms, rows = _term(term, holders, size)
            if size is not None and rows is not None and rows != size:
                raise InputError(f"it has {rows} rows, but the rest of the constraint has {size}")
            size = size if rows is None else rows
            if terms.entries.keys() & BOUNDS or any(joint.function.indicator for joint in terms.joints):
                raise InputError("a box or ball cannot be a term of a constraint; put it in h")
            if affine and (terms.entries.keys() - AFFINE or terms.joints):
                raise InputError("an equality must be affine to be convex")
        parts.append(terms.with_columns(columns))
        columns_seen.append(columns)
        holders_seen.append(holders)
    terms = Terms.sum(parts)
    row, column = terms.places()
    needed = int(row.max(initial=0)) + 1
    if size is not None and len(row) and needed > size:
        raise InputError(f"a term goes to row {needed - 1}, but the constraint has {size} rows")
    holder = np.concatenate(holders_seen)[np.searchsorted(np.concatenate(columns_seen), column)]
    return terms, holder, needed if size is None else size


def _term(term: Any, holder: Index, size: int | None) -> tuple[Terms, int | None]:
    """The terms of a function, list of functions or matrix, and the number of rows that it shows."""
    if isinstance(term, Function):
        terms = _flatten(term, holder)
        return terms, None if term.spreads() else 1
    if isinstance(term, list | tuple) and any(isinstance(item, Function) for item in term):
        by_row = {row: _flatten(item, holder) for row, item in enumerate(term) if item is not None}
        placed = (terms.with_rows(np.full(len(terms.places()[0]), row)) for row, terms in by_row.items())
        return Terms.sum(placed), len(term)
    if not sp.issparse(term):
        term = as_numbers(term, "the matrix")
        if term.ndim == 0:
            term = term * sp.eye_array(len(holder), format="coo") if len(holder) > 1 else term
        elif term.ndim == 1 and len(holder) == 1:
            term = term[:, None]
    row, column, value, shape = as_triplets(term, "the matrix", zeros=True)
    if shape[1] != len(holder):
        raise InputError(f"the matrix has {shape[1]} columns for {len(holder)} variables")
    return Terms({Kind.LINEAR: Entries(row, column, value, np.zeros(len(row)))} if len(row) else {}), shape[0]


def _flatten(function: Any, holder: Index) -> Terms:
    if not isinstance(function, Function):
        raise InputError(f"expected a function such as Quadratic(...) or Smooth(...), not {function!r:.60}")
    terms = function.terms(len(holder))
    if terms.straddles(holder):
        raise InputError("it ties together variables of different agents; only a constraint may do that")
    return terms
