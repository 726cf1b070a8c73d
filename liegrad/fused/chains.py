"""Elementwise operations on wide layers wait here until their results are read, so that they can run as one formula."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from liegrad.fused.formulas import Formula

Column = tuple[int, ...]
"""One node for each element."""

_MOST_LINKS = 16  # of a chain; the registers would not hold the values of a longer one


class Link(NamedTuple):
    """One operation on each of many elements. It gives `nodes`, or else its last argument and its result are `sums`."""

    name: str
    arguments: tuple[Column, ...]
    nodes: Column = ()
    sums: tuple[int, ...] = ()

    @property
    def elements(self) -> int:
        return len(self.arguments[0])

    def reordered(self, order: Sequence[int]) -> "Link":
        def moved(column: Column) -> Column:
            return tuple(column[i] for i in order) if column else ()

        return Link(self.name, tuple(map(moved, self.arguments)), moved(self.nodes), moved(self.sums))


class Chain(NamedTuple):
    """Links that follow each other element by element, as one formula.

    Its inputs are the nodes of `inputs` and then the sums of the links that have some. It has an output for each of
    `outputs`.
    """

    formula: Formula
    inputs: list[Column]
    outputs: list[Link]

    @staticmethod
    def of(links: Sequence[Link], is_read_later: Callable[[Link], bool]) -> "Chain":
        made = {link.nodes for link in links}
        inputs = list(dict.fromkeys(x for link in links for x in link.arguments if x not in made))
        sums = [link for link in links if link.sums]
        first = len(inputs) + len(sums)
        values = {x: i for i, x in enumerate(inputs)} | {link.nodes: first + i for i, link in enumerate(links)}
        operations = [
            (
                link.name,
                (*(values[x] for x in link.arguments), *([len(inputs) + sums.index(link)] if link.sums else ())),
            )
            for link in links
        ]
        stored = [i for i, link in enumerate(links) if link.sums or is_read_later(link)]
        uniform = [len(set(x)) == 1 for x in inputs] + [False] * len(sums)
        formula = Formula(tuple(uniform), tuple(operations), tuple(first + i for i in stored))
        return Chain(formula, inputs, [links[i] for i in stored])


class Waiting:
    """The links that have not been written yet, in groups that do not depend on each other.

    Args:
        write: writes the code of a group.
    """

    def __init__(self, write: Callable[[list[Link]], None]) -> None:
        self._write = write
        self._groups: list[list[Link]] = []
        self._makers: dict[int, Link] = {}

    def add(self, link: Link) -> None:
        """Join a link to the groups whose results it takes element by element. Others that it needs are written."""
        link = self._aligned(link)
        for column in link.arguments:
            if column[0] not in self._makers or self._makers[column[0]].nodes != column:
                self.settle(column)
        if link.sums:  # a formula loads all its inputs before it stores anything
            self._finish(lambda other: bool(other.sums) and set(other.sums) == set(link.sums))
        joined = [group for group in self._groups if any(other.nodes in link.arguments for other in group)]
        if sum(map(len, joined)) >= _MOST_LINKS:
            self._finish(lambda other: other.nodes in link.arguments)
            joined = []
        self._groups = [group for group in self._groups if not any(group is other for other in joined)]
        self._groups.append([*(other for group in joined for other in group), link])
        self._makers.update(dict.fromkeys(link.nodes, link))

    def _aligned(self, link: Link) -> Link:
        """The link with its elements in the order of a waiting one whose results it takes. Sums keep theirs."""
        for column in () if link.sums else link.arguments:
            maker = self._makers.get(column[0])
            if maker is not None and sorted(maker.nodes) == sorted(column):
                places = {node: i for i, node in enumerate(column)}
                return link.reordered([places[node] for node in maker.nodes])
        return link

    def settle(self, nodes: Iterable[int]) -> None:
        """Write the groups that make any of these nodes."""
        if self._makers and (makers := {id(self._makers[x]) for x in nodes if x in self._makers}):
            self._finish(lambda link: id(link) in makers)

    def settle_all(self) -> None:
        self._finish(lambda link: True)

    def _finish(self, is_needed: Callable[[Link], bool]) -> None:
        groups, self._groups = self._groups, []
        for group in groups:
            if any(map(is_needed, group)):
                for node in (node for link in group for node in link.nodes):
                    del self._makers[node]
                self._write(group)
            else:
                self._groups.append(group)
