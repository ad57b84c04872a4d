"""A problem in the paper's form (2a)-(2d), checked as it is stated."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from enum import Enum
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from iplux_core.arrays import Index, Numbers, as_positive, distinct
from iplux_core.errors import InputError, naming
from iplux_core.functions.base import Function
from iplux_core.functions.terms import Entries, Kind, Terms
from iplux_core.problems.flattening import check_sets, local_terms
from iplux_core.problems.separation import GivenGraph, choose_owners
from iplux_core.problems.statement import Columns, Constraint, Rows, Statement, Variable

if TYPE_CHECKING:
    import networkx as nx


class Ownerless(Enum):
    DENSE = "dense"


DENSE = Ownerless.DENSE
"""The `owner` of a dense constraint, (2a) or (2b)."""


class Problem:
    """Minimise Σ f_i(x_i) + h_i(x_i) under constraints that couple the agents.

    `graph` fixes who may talk to whom; without it the constraints induce the graph. `agents` names
    agents in advance, also ones that hold no variables. With `private=True` each process states
    only its own agents, and its own terms of the constraints that it takes part in.

    A private problem may also state the border of its `neighbours`, which other processes hold, just as
    a whole problem would. Their costs and terms are left to them, and the solution shows their variables.
    Blocks then need `keys`: whole numbers that tell apart an agent's entries alike in all processes.
    """

    def __init__(
        self,
        graph: "nx.Graph | None" = None,
        *,
        agents: Iterable[Hashable] = (),
        private: bool = False,
        neighbours: Iterable[Hashable] = (),
    ) -> None:
        self.private = private
        given = None if graph is None else GivenGraph(graph)
        self._statement = stated = Statement(private, given, {} if given is None else given.number)
        self._taken: set[tuple[str, Hashable]] = set()
        stated.held.update(stated.number(name, create=True) for name in agents)
        stated.neighbours.update(stated.number(name, create=True) for name in neighbours)
        if stated.neighbours and (not private or stated.held & stated.neighbours):
            raise InputError("neighbours are the agents that other processes of a private problem hold")

    @property
    def agents(self) -> list[Hashable]:
        return list(self._statement.agents)

    @property
    def blocks(self) -> list[Variable | Constraint]:
        return [*self._statement.columns, *self._statement.rows]

    @property
    def graph(self) -> "nx.Graph":
        """The graph that the agents talk over: the given one, or that of the paper's Cases 1-3."""
        import networkx as nx

        names, graph = self.agents, nx.Graph()
        graph.add_nodes_from(names)
        graph.add_edges_from((names[i], names[j]) for i, j in self._statement.edges().tolist())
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
        keys: Numbers = None,
    ) -> Variable:
        """Add a variable for each entry of `holders`, the agents that hold them: many agents in one call."""
        return self._add_columns(name, f"variables {name!r}", *_distinct(holders), f, h, scale, keys)

    def add_equality(
        self,
        name: Hashable,
        terms: Mapping[Variable, Any],
        rhs: Any = 0.0,
        *,
        owner: Any = None,
        unit: Numbers = None,
        keys: Numbers = None,
    ) -> Constraint:
        """Require Σ terms[x] @ x = rhs; each term is a matrix or an affine function.

        `owner` is the agent that keeps the multipliers of a sparse constraint (2d), a list of one
        for each row, or `DENSE` for (2b). By default each row is classed by how many agents it
        involves. For dense rows, `rhs` may map each agent to its own share. A row counts as met
        within `tol · unit`.
        """
        return self._add_rows(name, False, terms, rhs, owner, unit, keys)

    def add_inequality(
        self,
        name: Hashable,
        terms: Mapping[Variable, Any],
        rhs: Any = 0.0,
        *,
        owner: Any = None,
        unit: Numbers = None,
        keys: Numbers = None,
    ) -> Constraint:
        """Require Σ terms[x](x) ≤ rhs; each term is a matrix, a function, or a list of one for each row.

        An `rhs` of `np.inf`, or of 1e20 or more, is no limit. The other arguments are those of
        `add_equality`; they choose between (2c) and (2a).
        """
        return self._add_rows(name, True, terms, rhs, owner, unit, keys)

    def _add_columns(
        self,
        name: Hashable,
        title: str,
        names: list[Hashable],
        which: Index,
        f: Any,
        h: Any,
        scale: Numbers,
        keys: Numbers = None,
    ) -> Variable:
        variable = Variable(name, self._statement.column_count, len(which))
        with naming(title):
            scale = (
                np.full(len(which), np.nan) if scale is None else as_positive(scale, len(which), "the scale")
            )
            terms = local_terms(f, which, smooth=True), local_terms(h, which, smooth=False)
            check_sets(terms[1], len(which))
            numbers = [self._statement.number(agent, create=True) for agent in names]
            holder = np.array(numbers, np.intp)[which]
            if keys is None and self._statement.neighbours.intersection(numbers):
                raise InputError("a neighbour's variables need keys, by which its own process knows them")
            self._statement.columns[variable] = Columns(
                title, holder, scale, *terms, self._keys(keys, holder)
            )
        self._statement.held.update(set(numbers) - self._statement.neighbours)
        self._statement.column_count += variable.size
        return variable

    def _add_rows(
        self,
        name: Hashable,
        inequality: bool,
        given: Mapping[Variable, Any],
        rhs: Any,
        owner: Any,
        unit: Numbers,
        keys: Numbers,
    ) -> Constraint:
        with naming(f"constraint {name!r}"):
            if ("constraint", name) in self._taken:
                raise InputError("a constraint of this name was already added")
            terms, holders, size = self._statement.flatten(
                given, _stated_size(rhs, owner), affine=not inequality
            )
            terms, holders, dormant = _without_zeros(terms, holders)
            owners = self._owners(owner, terms.places()[0], holders, size)
            unit = np.full(size, np.nan) if unit is None else as_positive(unit, size, "the unit")
            rows = Rows(
                inequality,
                owners,
                unit,
                terms,
                self._statement.right_hand_side(rhs, owners, inequality),
                dormant,
                self._keys(keys, owners),
            )
        constraint = Constraint(name, self._statement.row_count, size)
        self._statement.rows[constraint] = rows
        self._taken.add(("constraint", name))
        self._statement.row_count += size
        return constraint

    def _keys(self, given: Numbers, agent: Index) -> Index | None:
        if given is None or not self.private:
            return None
        keys = np.asarray(given)
        if keys.shape != agent.shape or (keys.size and (keys.dtype.kind not in "iu" or keys.min() < 0)):
            raise InputError(f"the keys must be {len(agent)} whole numbers from 0")
        if np.unique([agent, keys], axis=1).shape[1] < len(keys):
            raise InputError("two entries of one agent have the same key")
        return keys.astype(np.intp)

    def _owners(self, owner: Any, row: Index, holder: Index, size: int) -> Index:
        if owner is DENSE:
            owners = np.full(size, -1)
        elif owner is None and self.private:
            raise InputError("a private problem needs each constraint's owner: an agent, or DENSE")
        elif owner is None:
            owners = choose_owners(row, holder, size, len(self._statement.agents), self._statement.given)
        else:
            names, which = _distinct(owner if isinstance(owner, list | np.ndarray) else [owner] * size)
            if len(which) != size:
                raise InputError(f"{len(which)} owners were given for {size} rows")
            owners = np.array([self._statement.number(name, create=self.private) for name in names], np.intp)[
                which
            ]
        if self._statement.given is not None:
            self._statement.given.check(holder, owners[row], dense=bool((owners < 0).any()))
        return owners


def statement_of(problem: Problem) -> Statement:
    """A copy of what has been stated, which a solver may change."""
    return problem._statement.copy()


def _without_zeros(terms: Terms, holders: Index) -> tuple[Terms, Index, Entries]:
    """Take out the zeros that matrices store, so that they link no agents."""
    linear = terms[Kind.LINEAR]
    zeros = linear.take(linear.weight == 0)
    if len(zeros.row):
        kept = [entries.weight != 0 for entries in terms.entries.values()]
        holders = holders[np.concatenate([*kept, np.ones(len(terms.joints), bool)])]
        terms = Terms(
            {k: e.take(at) for (k, e), at in zip(terms.entries.items(), kept, strict=True)}, terms.joints
        )
    return terms, holders, zeros


def _distinct(names: Sequence[Hashable] | np.ndarray) -> tuple[list[Hashable], Index]:
    """The distinct names, and the place of each given name among them."""
    if isinstance(names, np.ndarray) and names.dtype != object:
        values, which = distinct(names.ravel())
        return values.tolist(), which
    places: dict[Hashable, int] = {}
    which = np.array([places.setdefault(name, len(places)) for name in names], np.intp)
    return list(places), which


def _stated_size(rhs: Any, owner: Any) -> int | None:
    """The number of rows, if the right-hand side or the owners show it."""
    stated = list(rhs.values()) if isinstance(rhs, Mapping) else [rhs]
    if isinstance(owner, list | np.ndarray):
        stated.append(owner)
    return next((len(value) for value in stated if isinstance(value, list | tuple) or np.ndim(value)), None)
