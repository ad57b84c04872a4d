"""What every shard knows of the whole problem: who the agents are, where they run, and who owns each row.

A private problem's layout is pieced together from all processes' outlines, which hold no data.
"""

import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Mask
from iplux_core.errors import InputError, counted
from iplux_core.functions.terms import Terms
from iplux_core.numerics.graph import connected, partition, simple_edges
from iplux_core.problems.statement import Constraint, Statement
from iplux_core.processes.transport import Transport


@dataclass(frozen=True)
class Layout:
    agents: list[Hashable]
    rank: Index
    constraints: dict[Hashable, Constraint]
    owner: Index
    """-1 for a dense row."""
    inequality: Mask
    find_edges: Callable[[], Index]

    @cached_property
    def edges(self) -> Index:
        return self.find_edges()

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


def lay_out(statement: Statement, transport: Transport) -> Layout:
    if len(set(transport.announce(statement.private))) > 1:
        raise InputError("the problem is private in some processes and not in others")
    layout = _pieced_together(statement, transport) if statement.private else _whole(statement, transport)
    if not layout.agents:
        raise InputError("the problem has no agents")
    return layout


def _whole(statement: Statement, transport: Transport) -> Layout:
    agents, rank = list(statement.agents), np.zeros(len(statement.agents), np.intp)
    if transport.size > 1:
        if len(set(transport.announce(_fingerprint(statement)))) > 1:
            raise InputError("the processes were given different problems; only a private problem may differ")
        if transport.size > len(agents):
            raise InputError(
                f"{transport.size} processes are too many for {counted(len(agents), 'agent')}. "
                "Use at most one for each agent"
            )
        edges, work = statement.edges(), 1 + np.bincount(statement.holders(), minlength=len(agents))
        rank = partition(
            edges[:, 0], edges[:, 1], np.ones(len(edges), np.intp), work, transport.size, imbalance=0.01
        )
    blocks = statement.rows
    return Layout(
        agents,
        rank,
        {constraint.name: constraint for constraint in blocks},
        np.concatenate([rank[:0], *(rows.owner for rows in blocks.values())]),
        np.repeat(np.array([rows.inequality for rows in blocks.values()], bool), [c.size for c in blocks]),
        statement.edges,
    )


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
    constraints: dict[Hashable, tuple[bool, Index]]


def _pieced_together(statement: Statement, transport: Transport) -> Layout:
    edges = statement.links() if statement.given is None else statement.given.edges
    shapes = {constraint.name: (rows.inequality, rows.owner) for constraint, rows in statement.rows.items()}
    outlines: list[_Outline] = transport.announce(
        _Outline(list(statement.agents), sorted(statement.held), edges, shapes)
    )
    home = _homes(outlines)
    number, rank = {name: i for i, name in enumerate(home)}, np.array(list(home.values()), np.intp)
    stated: dict[Hashable, tuple[bool, Index]] = {}
    links = []
    for process, outline in enumerate(outlines):
        renumber = np.array([*(number[name] for name in outline.names), -1], np.intp)
        links.append(renumber[outline.edges])
        for name, (inequality, local_owner) in outline.constraints.items():
            owner = renumber[local_owner]
            first = stated.setdefault(name, (inequality, owner))
            if first[0] != inequality or not np.array_equal(first[1], owner):
                raise InputError(
                    f"constraint {name!r}: process {process} states it with another kind, owner or number "
                    f"of rows ({len(owner)}) than an earlier process does ({len(first[1])})"
                )
            for agent in np.unique(owner[owner >= 0]):
                if name not in outlines[rank[agent]].constraints:
                    raise InputError(
                        f"constraint {name!r}: process {process} takes part in it, but process "
                        f"{rank[agent]}, which holds its owner {list(home)[agent]!r}, does not state it"
                    )
    sizes = [len(owner) for _, owner in stated.values()]
    starts = np.cumsum([0, *sizes]).tolist()
    owners = np.concatenate([rank[:0], *(owner for _, owner in stated.values())])
    edges = simple_edges(*np.vstack(links).T)
    return Layout(
        list(home),
        rank,
        {name: Constraint(name, starts[k], sizes[k]) for k, name in enumerate(stated)},
        owners,
        np.repeat(np.array([inequality for inequality, _ in stated.values()], bool), sizes),
        partial(connected, edges, len(home)) if (owners < 0).any() else edges.copy,
    )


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
