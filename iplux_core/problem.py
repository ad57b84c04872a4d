"""A problem in the paper's form (2a)-(2d), checked as it is stated."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from iplux_core.arrays import Index, Numbers, Vector, as_limit, as_positive, as_vector
from iplux_core.errors import InputError, naming
from iplux_core.functions.base import Function
from iplux_core.graph import connected, simple_edges
from iplux_core.separation import GivenGraph, choose_owners
from iplux_core.statement import check_sets, coupling_terms, local_terms
from iplux_core.terms import Terms

if TYPE_CHECKING:
    import networkx as nx


class Ownerless(Enum):
    DENSE = "dense"


DENSE = Ownerless.DENSE
"""The `owner` of a dense constraint, (2a) or (2b)."""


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


@dataclass(frozen=True)
class RightHandSide:
    """`total` for each row; a dense row's is split evenly unless `shares` gives each agent's."""

    total: Vector
    shares: Mapping[int, Vector] | None


@dataclass(frozen=True)
class Rows:
    inequality: bool
    owner: Index
    """-1 for a dense row."""
    unit: Vector
    terms: Terms
    rhs: RightHandSide


class Problem:
    """Minimise Σ f_i(x_i) + h_i(x_i) under constraints that couple the agents.

    `graph` fixes who may talk to whom; without it the constraints induce the graph. `agents` names
    agents in advance, also ones that hold no variables. With `private=True` each process states
    only its own agents, and its own terms of the constraints that it takes part in.
    """

    def __init__(
        self, graph: "nx.Graph | None" = None, *, agents: Iterable[Hashable] = (), private: bool = False
    ) -> None:
        self.private = private
        self._given = None if graph is None else GivenGraph(graph)
        self._agents: dict[Hashable, int] = {} if self._given is None else self._given.number
        self._held: set[int] = set()
        self._columns: dict[Variable, Columns] = {}
        self._rows: dict[Constraint, Rows] = {}
        self._taken: set[tuple[str, Hashable]] = set()
        self._column_count = self._row_count = 0
        self._held.update(self._number(name, create=True) for name in agents)

    @property
    def agents(self) -> list[Hashable]:
        return list(self._agents)

    @property
    def blocks(self) -> list[Variable | Constraint]:
        return [*self._columns, *self._rows]

    @property
    def graph(self) -> "nx.Graph":
        """The graph that the agents talk over: the given one, or that of the paper's Cases 1-3."""
        import networkx as nx

        names, graph = self.agents, nx.Graph()
        graph.add_nodes_from(names)
        graph.add_edges_from((names[i], names[j]) for i, j in self._edges().tolist())
        return graph

    def add_agent(
        self,
        name: Hashable,
        size: int = 1,
        *,
        f: Function | None = None,
        h: Function | None = None,
        scale: Numbers = None,
    ) -> Variable:
        """Add an agent with `size` variables, a smooth cost `f`, and any convex cost or set `h`.

        `scale` is the variables' typical size. It changes only the speed.
        """
        with naming(f"agent {name!r}"):
            if not isinstance(size, Integral) or size < 0:
                raise InputError(f"the size must be a whole number from 0, not {size!r}")
            if ("agent", name) in self._taken:
                raise InputError("an agent of this name was already added")
        variable = self._add_columns(name, f"agent {name!r}", [name], np.zeros(size, np.intp), f, h, scale)
        self._taken.add(("agent", name))
        return variable

    def add_variables(
        self,
        name: Hashable,
        holders: Sequence[Hashable] | np.ndarray,
        *,
        f: Function | None = None,
        h: Function | None = None,
        scale: Numbers = None,
    ) -> Variable:
        """Add a variable for each entry of `holders`, the agents that hold them: many agents in one call."""
        return self._add_columns(name, f"variables {name!r}", *_distinct(holders), f, h, scale)

    def add_equality(
        self,
        name: Hashable,
        terms: Mapping[Variable, Any],
        rhs: Any = 0.0,
        *,
        owner: Any = None,
        unit: Numbers = None,
    ) -> Constraint:
        """Require Σ terms[x] @ x = rhs; each term is a matrix or an affine function.

        `owner` is the agent that keeps the multipliers of a sparse constraint (2d), a list of one
        for each row, or `DENSE` for (2b). By default each row is classed by how many agents it
        involves. For dense rows, `rhs` may map each agent to its own share. A row counts as met
        within `tol · unit`.
        """
        return self._add_rows(name, False, terms, rhs, owner, unit)

    def add_inequality(
        self,
        name: Hashable,
        terms: Mapping[Variable, Any],
        rhs: Any = 0.0,
        *,
        owner: Any = None,
        unit: Numbers = None,
    ) -> Constraint:
        """Require Σ terms[x](x) ≤ rhs; each term is a matrix, a function, or a list of one for each row.

        An `rhs` of `np.inf`, or of 1e20 or more, is no limit. The other arguments are those of
        `add_equality`; they choose between (2c) and (2a).
        """
        return self._add_rows(name, True, terms, rhs, owner, unit)

    def _add_columns(
        self, name: Hashable, title: str, names: list[Hashable], which: Index, f: Any, h: Any, scale: Numbers
    ) -> Variable:
        variable = Variable(name, self._column_count, len(which))
        with naming(title):
            scale = (
                np.full(len(which), np.nan) if scale is None else as_positive(scale, len(which), "the scale")
            )
            terms = local_terms(f, which, smooth=True), local_terms(h, which, smooth=False)
            check_sets(terms[1], len(which))
            numbers = [self._number(agent, create=True) for agent in names]
        self._held.update(numbers)
        self._columns[variable] = Columns(title, np.array(numbers, np.intp)[which], scale, *terms)
        self._column_count += variable.size
        return variable

    def _add_rows(
        self,
        name: Hashable,
        inequality: bool,
        given: Mapping[Variable, Any],
        rhs: Any,
        owner: Any,
        unit: Numbers,
    ) -> Constraint:
        with naming(f"constraint {name!r}"):
            if ("constraint", name) in self._taken:
                raise InputError("a constraint of this name was already added")
            if not isinstance(given, Mapping) or any(variable not in self._columns for variable in given):
                raise InputError("the terms must be a dict whose keys are variables of this problem")
            variables = sorted(given, key=lambda variable: variable.start)
            blocks = [
                (self._columns[v].title, v.places, self._columns[v].holder, given[v]) for v in variables
            ]
            terms, holders, size = coupling_terms(blocks, _stated_size(rhs, owner), affine=not inequality)
            owners = self._owners(owner, terms.places()[0], holders, size)
            unit = np.full(size, np.nan) if unit is None else as_positive(unit, size, "the unit")
            rows = Rows(inequality, owners, unit, terms, self._right_hand_side(rhs, owners, inequality))
        constraint = Constraint(name, self._row_count, size)
        self._rows[constraint] = rows
        self._taken.add(("constraint", name))
        self._row_count += size
        return constraint

    def _owners(self, owner: Any, row: Index, holder: Index, size: int) -> Index:
        if owner is DENSE:
            owners = np.full(size, -1)
        elif owner is None and self.private:
            raise InputError("a private problem needs each constraint's owner: an agent, or DENSE")
        elif owner is None:
            owners = choose_owners(row, holder, size, len(self._agents), self._given)
        else:
            names, which = _distinct(owner if isinstance(owner, list | np.ndarray) else [owner] * size)
            if len(which) != size:
                raise InputError(f"{len(which)} owners were given for {size} rows")
            owners = np.array([self._number(name, create=self.private) for name in names], np.intp)[which]
        if self._given is not None:
            self._given.check(holder, owners[row], dense=bool((owners < 0).any()))
        return owners

    def _right_hand_side(self, rhs: Any, owners: Index, inequality: bool) -> RightHandSide:
        def checked(value: Numbers, what: str) -> Vector:
            limit = (
                as_limit(value, len(owners), what, 1) if inequality else as_vector(value, len(owners), what)
            )
            if (limit == -np.inf).any():
                raise InputError(f"{what} is -inf, which nothing can meet. For no limit, write inf")
            return limit

        if not isinstance(rhs, Mapping):
            given = RightHandSide(checked(rhs, "the right-hand side"), None)
        else:
            shares = {
                self._number(name, create=False): checked(share, f"the share of agent {name!r}")
                for name, share in rhs.items()
            }
            given = RightHandSide(sum(shares.values(), np.zeros(len(owners))), shares)
        if self.private:
            stated = {*owners[(owners >= 0) & (given.total != 0)].tolist(), *(given.shares or ())}
            if stated - self._held:
                raise InputError("only the process that holds an agent may give that agent's right-hand side")
        return given

    def _number(self, name: Hashable, *, create: bool) -> int:
        if name not in self._agents:
            if self._given is not None:
                raise InputError(f"the graph has no node {name!r}")
            if not create:
                raise InputError(f"there is no agent {name!r}")
            self._agents[name] = len(self._agents)
        return self._agents[name]

    def _holders(self) -> Index:
        return np.concatenate([np.zeros(0, np.intp), *(block.holder for block in self._columns.values())])

    def _links(self) -> Index:
        """The paper's E^s: the edges between each sparse row's owner and the agents in it."""
        holder, ends = self._holders(), [np.zeros((2, 0), np.intp)]
        for rows in self._rows.values():
            row, column = rows.terms.places()
            ends.append(np.array([holder[column], rows.owner[row]])[:, rows.owner[row] >= 0])
        return simple_edges(*np.hstack(ends))

    def _edges(self) -> Index:
        if self._given is not None:
            return self._given.edges
        dense = any((rows.owner < 0).any() for rows in self._rows.values())
        return connected(self._links(), len(self._agents)) if dense else self._links()


def _distinct(names: Sequence[Hashable] | np.ndarray) -> tuple[list[Hashable], Index]:
    """The distinct names, and the place of each given name among them."""
    if isinstance(names, np.ndarray) and names.dtype != object:
        distinct, which = np.unique(names, return_inverse=True)
        return distinct.tolist(), which.ravel()
    places: dict[Hashable, int] = {}
    which = np.array([places.setdefault(name, len(places)) for name in names], np.intp)
    return list(places), which


def _stated_size(rhs: Any, owner: Any) -> int | None:
    """The number of rows, if the right-hand side or the owners show it."""
    stated = list(rhs.values()) if isinstance(rhs, Mapping) else [rhs]
    if isinstance(owner, list | np.ndarray):
        stated.append(owner)
    return next((len(value) for value in stated if isinstance(value, list | tuple) or np.ndim(value)), None)
