"""The checked and flattened data of a problem, as the layers above read them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from iplux_core.arrays import Index, Numbers, Vector, add_up, as_limit, as_vector, find
from iplux_core.errors import InputError, naming
from iplux_core.functions.base import Function
from iplux_core.functions.terms import Entries, Kind, Terms
from iplux_core.numerics.graph import connected, simple_edges
from iplux_core.problems.flattening import check_sets, coupling_terms, local_terms
from iplux_core.problems.separation import GivenGraph


@dataclass(frozen=True, eq=False)
class Block:
    """A named run of the problem's variables or constraint rows."""

    name: Hashable
    start: int
    size: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def places(self) -> Index:
        return np.arange(self.start, self.start + self.size)


class Variable(Block):
    """Stands for a block of variables in constraints, updates and solutions."""


class Constraint(Block):
    """Stands for a block of rows in updates, and for their multipliers in solutions."""


@dataclass(frozen=True)
class Columns:
    title: str
    holder: Index
    scale: Vector
    f: Terms
    h: Terms
    keys: Index | None


class RightHandSide(NamedTuple):
    """`total` for each row; a dense row's is split evenly unless `shares` gives each agent's."""

    total: Vector
    shares: Mapping[int, Vector] | None


class Rows(NamedTuple):
    inequality: bool
    owner: Index
    """-1 for a dense row."""
    unit: Vector
    terms: Terms
    rhs: RightHandSide
    dormant: Entries
    """The zeros that sparse matrices store. They join the terms when an update first fills one."""
    keys: Index | None


@dataclass
class Statement:
    private: bool
    given: GivenGraph | None
    agents: dict[Hashable, int]
    held: set[int] = field(default_factory=set)
    neighbours: set[int] = field(default_factory=set)
    columns: dict[Variable, Columns] = field(default_factory=dict)
    rows: dict[Constraint, Rows] = field(default_factory=dict)
    column_count: int = 0
    row_count: int = 0
    _searches: dict[Constraint, tuple[Index, Index, Index]] = field(default_factory=dict, init=False)

    def copy(self) -> "Statement":
        return replace(self, agents=dict(self.agents), columns=dict(self.columns), rows=dict(self.rows))

    def flatten(
        self, given: Mapping[Variable, Any], size: int | None, *, affine: bool
    ) -> tuple[Terms, Index, int]:
        """A constraint's terms, stored zeros included; the holder of each of their places; and its rows."""
        if not isinstance(given, Mapping) or any(variable not in self.columns for variable in given):
            raise InputError("the terms must be a dict whose keys are variables of this problem")
        variables = sorted(given, key=lambda variable: variable.start)
        blocks = [(self.columns[v].title, v.places, self.columns[v].holder, given[v]) for v in variables]
        return coupling_terms(blocks, size, affine=affine)

    def set_costs(self, variable: Variable, f: Function | None, h: Function | None) -> None:
        old = self.columns[variable]
        with naming(old.title):
            new = Columns(
                old.title,
                old.holder,
                old.scale,
                old.f if f is None else local_terms(f, old.holder, smooth=True),
                old.h if h is None else local_terms(h, old.holder, smooth=False),
                old.keys,
            )
            if h is not None:
                check_sets(new.h, variable.size)
            if not (_same_structure(old.f, new.f) and _same_structure(old.h, new.h)):
                raise InputError(
                    "an update cannot change a non-diagonal quadratic, an exponential, a ball or "
                    "a function of your own. Set up a new Solver for that"
                )
        self.columns[variable] = new

    def with_entries(self, constraint: Constraint, given: Mapping[Variable, Any]) -> Rows:
        """The constraint's rows, with new matrices for some of its variables."""
        rows, terms = self.rows[constraint], self.flatten(given, constraint.size, affine=False)[0]
        if terms.joints or terms.entries.keys() - {Kind.LINEAR}:
            raise InputError("an update takes only matrices as terms. Set up a new Solver for a function")
        new, linear, dormant = terms[Kind.LINEAR], rows.terms[Kind.LINEAR], rows.dormant
        place, used = self._places(constraint, new, linear), new.weight != 0
        new, place = new.take(used), place[used]
        if (place < 0).any():
            linear, dormant = Entries.join([linear, dormant]), dormant.take(dormant.row[:0])
            place = self._find(new, linear)
            if (place < 0).any():
                row, column = new.row[place.argmin()], new.column[place.argmin()]
                variable = next(v for v in given if column in v.places)
                raise InputError(
                    f"the term of {self.columns[variable].title}: entry ({row}, {column - variable.start}) "
                    "is outside the stated pattern. State it as a zero that a sparse matrix stores"
                )
            if self.given is not None:
                self.given.check(self.holders()[linear.column], rows.owner[linear.row], dense=False)
        weight = linear.weight.copy()
        for variable in given:
            weight[(linear.column >= variable.start) & (linear.column < variable.span.stop)] = 0
        weight += add_up(place, new.weight, len(weight))
        entries = {**rows.terms.entries, Kind.LINEAR: linear._replace(weight=weight)}
        return rows._replace(terms=Terms(entries, rows.terms.joints), dormant=dormant)

    def _places(self, constraint: Constraint, wanted: Entries, among: Entries) -> Index:
        """Updates mostly list their entries as the last one did, so the search is kept."""
        keys, last = wanted.row * self.column_count + wanted.column, self._searches.get(constraint)
        if last is None or last[0] is not among.row or not np.array_equal(last[1], keys):
            last = self._searches[constraint] = among.row, keys, self._find(wanted, among)
        return last[2]

    def _find(self, wanted: Entries, among: Entries) -> Index:
        return find(*(entries.row * self.column_count + entries.column for entries in (wanted, among)))

    def right_hand_side(self, rhs: Any, owners: Index, inequality: bool) -> RightHandSide:
        def checked(value: Numbers, what: str) -> Vector:
            if not inequality:
                return as_vector(value, len(owners), what)
            limit = as_limit(value, len(owners), what, 1)
            if (limit == -np.inf).any():
                raise InputError(f"{what} is -inf, which nothing can meet. For no limit, write inf")
            return limit

        if isinstance(rhs, np.ndarray) or not isinstance(rhs, Mapping):
            given = RightHandSide(checked(rhs, "the right-hand side"), None)
        else:
            shares = {
                self.number(name, create=False): checked(share, f"the share of agent {name!r}")
                for name, share in rhs.items()
            }
            given = RightHandSide(sum(shares.values(), np.zeros(len(owners))), shares)
        if self.private and not self.neighbours:
            stated = {*owners[(owners >= 0) & (given.total != 0)].tolist(), *(given.shares or ())}
            if stated - self.held:
                raise InputError("only the process that holds an agent may give that agent's right-hand side")
        return given

    def number(self, name: Hashable, *, create: bool) -> int:
        if name not in self.agents:
            if self.given is not None:
                raise InputError(f"the graph has no node {name!r}")
            if not create:
                raise InputError(f"there is no agent {name!r}")
            self.agents[name] = len(self.agents)
        return self.agents[name]

    def holders(self) -> Index:
        return np.concatenate([np.zeros(0, np.intp), *(block.holder for block in self.columns.values())])

    def joined(self, field: str) -> np.ndarray:
        """The `owner`, `unit` or `keys` of all rows. Where no keys are given, they count the rows."""
        parts = ((getattr(rows, field), block.size) for block, rows in self.rows.items())
        return np.concatenate(
            [np.zeros(0, np.intp), *(np.arange(n) if part is None else part for part, n in parts)]
        )

    def links(self) -> Index:
        """The paper's E^s: the edges between each sparse row's owner and the agents in it."""
        holder, ends = self.holders(), [np.zeros((2, 0), np.intp)]
        for rows in self.rows.values():
            row, column = rows.terms.places()
            ends.append(np.array([holder[column], rows.owner[row]])[:, rows.owner[row] >= 0])
        return simple_edges(*np.hstack(ends))

    def edges(self) -> Index:
        if self.given is not None:
            return self.given.edges
        dense = any((rows.owner < 0).any() for rows in self.rows.values())
        return connected(self.links(), len(self.agents)) if dense else self.links()


def _same_structure(old: Terms, new: Terms) -> bool:
    """Whether two costs agree in all that a method builds into its set-up."""
    return (
        len(old.joints) == len(new.joints)
        and all(
            (a.weight, a.function) == (b.weight, b.function) and np.array_equal(a.columns, b.columns)
            for a, b in zip(old.joints, new.joints, strict=True)
        )
        and all(
            np.array_equal(a, b)
            for kind in (Kind.PRODUCT, Kind.EXPONENTIAL)
            if old[kind] is not new[kind]
            for a, b in zip(old[kind], new[kind], strict=True)
        )
    )
