"""What every shard knows of the whole problem: who the agents are, where they run, and who owns each row.

A private problem's layout is pieced together from all processes' outlines, which hold no data.
"""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Mask
from iplux_core.comms.comms import Comms
from iplux_core.comms.wire import plain
from iplux_core.errors import InputError, counted, naming
from iplux_core.functions.terms import Terms
from iplux_core.numerics.graph import connected, partition, simple_edges
from iplux_core.problems.statement import Statement


@dataclass(frozen=True)
class Layout:
    agents: list[Hashable]
    rank: Index
    owner: Index
    """-1 for a dense row."""
    inequality: Mask
    edges: Index
    agent_number: Index
    row_number: Index
    """Of each agent and row that this process has stated."""

    @cached_property
    def dense(self) -> Index:
        return np.flatnonzero(self.owner < 0)

    @cached_property
    def slots(self) -> int:
        """A slot holds a multiplier: first one for each row, then each agent's copy of each dense row."""
        return len(self.owner) + len(self.agents) * len(self.dense)

    def dense_slots(self, agents: Index) -> Index:
        """Shape (agents, dense rows)."""
        return len(self.owner) + agents[:, None] * len(self.dense) + np.arange(len(self.dense))

    def slot(self, row: Index, agent: Index) -> Index:
        """The slot to which an agent's term of a row goes."""
        if not len(self.dense):
            return row
        own_copy = len(self.owner) + agent * len(self.dense) + np.searchsorted(self.dense, row)
        return np.where(self.owner[row] < 0, own_copy, row)

    @cached_property
    def slot_row(self) -> Index:
        return np.concatenate([np.arange(len(self.owner)), np.tile(self.dense, len(self.agents))])

    @cached_property
    def slot_owner(self) -> Index:
        return np.concatenate([self.owner, np.repeat(np.arange(len(self.agents)), len(self.dense))])


def lay_out(statement: Statement, comms: Comms) -> Layout:
    own = _outline(statement) if statement.private else _fingerprint(statement) if comms.size > 1 else 0
    told = comms.report(own)
    if len({isinstance(each, int) for each in told}) > 1:
        raise InputError("the problem is private in some processes and not in others")
    if not statement.private and len(set(told)) > 1:
        raise InputError("the processes were given different problems; only a private problem may differ")
    layout = (
        _pieced_together([_Outline(*each) for each in told], comms.rank)  # type: ignore[misc]
        if statement.private
        else _whole(statement, comms.size)
    )
    if not layout.agents:
        raise InputError("the problem has no agents")
    comms.connect(layout.agents, layout.rank, layout.edges)
    return layout


def _whole(statement: Statement, processes: int) -> Layout:
    agents, rank, edges = list(statement.agents), np.zeros(len(statement.agents), np.intp), statement.edges()
    if processes > 1:
        if processes > len(agents):
            raise InputError(
                f"{processes} processes are too many for {counted(len(agents), 'agent')}. "
                "Use at most one for each agent"
            )
        work = 1 + np.bincount(statement.holders(), minlength=len(agents))
        rank = partition(
            edges[:, 0], edges[:, 1], np.ones(len(edges), np.intp), work, processes, imbalance=0.01
        )
    blocks, owner = statement.rows, statement.joined("owner")
    inequality = np.repeat(
        np.array([rows.inequality for rows in blocks.values()], bool), [c.size for c in blocks]
    )
    return Layout(agents, rank, owner, inequality, edges, np.arange(len(agents)), np.arange(len(owner)))


def _fingerprint(statement: Statement) -> int:
    parts = [terms for block in statement.columns.values() for terms in (block.f, block.h)]
    entries = Terms.sum([*parts, *(rows.terms for rows in statement.rows.values())]).entries.values()
    arrays = [statement.holders(), *(array for table in entries for array in table)]
    arrays += [array for rows in statement.rows.values() for array in (rows.owner, rows.rhs.total)]
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array).data) for array in arrays))


class _Outline(NamedTuple):
    """The names and shapes in one process's part of a private problem."""

    names: list[Hashable]
    held: list[int]
    edges: Index
    constraints: dict[Hashable, tuple[bool, Index, Index | None]]
    """Whether each is an inequality, and its rows' owners and keys."""


def _outline(statement: Statement) -> _Outline:
    held, edges = (
        sorted(statement.held),
        statement.links() if statement.given is None else statement.given.edges,
    )
    if held:  # it hears of the border's variables, and has a part in the border's rows
        border = np.append(statement.holders(), statement.joined("owner"))
        border = border[np.isin(border, list(statement.neighbours))]
        edges = np.vstack([edges, simple_edges(border, 0 * border + held[0])])
    shapes = {
        plain(block.name): (rows.inequality, rows.owner, rows.keys) for block, rows in statement.rows.items()
    }
    return _Outline(list(map(plain, statement.agents)), held, edges, shapes)


def _pieced_together(outlines: list[_Outline], me: int) -> Layout:
    home = _homes(outlines)
    number, rank = {name: i for i, name in enumerate(home)}, np.array(list(home.values()), np.intp)
    numbers = [np.array([*(number[name] for name in outline.names), -1], np.intp) for outline in outlines]
    owners, inequality, own_rows, start = [rank[:0]], [], {}, 0
    for name in dict.fromkeys(name for outline in outlines for name in outline.constraints):
        stated = {
            process: (kind, numbers[process][owner], keys)
            for process, outline in enumerate(outlines)
            if name in outline.constraints
            for kind, owner, keys in [outline.constraints[name]]
        }
        with naming(f"constraint {name!r}"):
            owner, places = _matched(stated, home)
        own_rows[name], start = start + places.get(me, rank[:0]), start + len(owner)
        owners.append(owner)
        inequality += [next(iter(stated.values()))[0]] * len(owner)
    owner = np.concatenate(owners)
    edges = simple_edges(
        *np.vstack([own[outline.edges] for own, outline in zip(numbers, outlines, strict=True)]).T
    )
    return Layout(
        list(home),
        rank,
        owner,
        np.array(inequality, bool),
        connected(edges, len(home)) if (owner < 0).any() else edges,
        numbers[me][:-1],
        np.concatenate([rank[:0], *(own_rows[name] for name in outlines[me].constraints)]),
    )


def _matched(
    stated: dict[int, tuple[bool, Index, Index | None]], home: dict[Hashable, int]
) -> tuple[Index, dict[int, Index]]:
    """One constraint's rows, from those of each process: their owners, and the places of each one's."""
    first_kind, first_owner, first_keys = next(iter(stated.values()))
    for process, (kind, owner, keys) in stated.items():
        if (kind, keys is None) != (first_kind, first_keys is None) or (
            keys is None and not np.array_equal(first_owner, owner)
        ):
            raise InputError(
                f"process {process} states it with another kind, owner or number "
                f"of rows ({len(owner)}) than an earlier process does ({len(first_owner)})"
            )
    names = [[np.arange(len(owner)) if keys is None else keys, owner] for _, owner, keys in stated.values()]
    (_, owner), place = np.unique(np.hstack(names), axis=1, return_inverse=True)
    stater = np.repeat(list(stated), [len(owner) for _, owner in names])
    rank, place = np.array([*home.values(), -1]), place.ravel()
    orphans = np.flatnonzero((owner >= 0)[place] & ~np.isin(place, place[rank[owner[place]] == stater]))
    for row in orphans[:1]:
        agent = owner[place[row]]
        raise InputError(
            f"process {stater[row]} takes part in it, but process {rank[agent]}, "
            f"which holds its owner {list(home)[agent]!r}, does not state it"
        )
    return owner, {each: place[stater == each] for each in stated}


def _homes(outlines: list[_Outline]) -> dict[Hashable, int]:
    """The rank that holds each agent."""
    home: dict[Hashable, int] = {}
    for process, outline in enumerate(outlines):
        if not outline.held:
            raise InputError(f"process {process} holds no agent. Use at most one process for each agent")
        for name in (outline.names[i] for i in outline.held):
            if home.setdefault(name, process) != process:
                raise InputError(f"agent {name!r} is held by both process {home[name]} and process {process}")
    for process, outline in enumerate(outlines):
        for name in outline.names:
            if name not in home:
                raise InputError(f"process {process} refers to agent {name!r}, which no process holds")
    return home
