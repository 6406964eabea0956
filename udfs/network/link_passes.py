"""Passes over the links, and the iterations that are built from them.

A solver sees the links only as a `SumOverLinks`, which adds up a kernel over blocks of them. The
blocks may be in this process or spread over a cluster, and the solver cannot tell which.

Solvers are generators: each yields what it wants evaluated, and is sent the answer. So several can
share a pass, which on a cluster costs much the same whether it answers one solver or thirty.
"""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..shared.grouping import Codes, Floats
from .economy import Firms, Links, Side

BLOCK_LINKS = 2**17
"""Few enough for a kernel's temporary arrays to stay in the processor's cache."""
THREADS = min(4, os.cpu_count() or 1)
"""For blocks in one process. The job's other cores are idle then, but may not all be its own."""

# Anderson acceleration. These three are choices, and not from the paper.
MEMORY = 20
"""Past steps from which the next is extrapolated."""
PATIENCE = 25
"""Iterations in which the error should halve."""
SETBACK = 4.0
"""An extrapolation is discarded if it makes the error this many times the last one."""


@dataclass(frozen=True)
class ByFirm:
    """What one block adds to some firm-length rows, at a cost that follows the block's size."""

    count: int
    rows: Sequence[tuple[Codes, Floats]]
    """For each row, the positions of distinct firms, and what to add at each."""


Result = TypeVar("Result")
Sums = Sequence[Floats | ByFirm]
SumOverLinks = Callable[[Callable[[Any], Sums]], list[Floats]]
"""One pass: each of a kernel's arrays, summed over all blocks."""
BuildBlock = Callable[[Links, slice], Any]
"""Makes a block from all the links of a run of firms, and the positions of those firms."""
Passes = Generator[Callable[[Any], ByFirm], Floats, Result]
"""A solver. It yields a function of one block, and is sent its sum over all blocks."""


class LinkStore(Protocol):
    @property
    def at_once(self) -> int:
        """How many economies to solve together: more save passes, and fewer save memory."""

    def arrange(self, side: Side, build: BuildBlock) -> SumOverLinks:
        """Builds blocks of whole sellers or whole buyers once, so that no pass has to sort."""


@dataclass(frozen=True)
class LocalLinks:
    """The `LinkStore` that has all links in this process."""

    links: Links
    firms: Firms
    block_links: int = BLOCK_LINKS
    at_once: int = 1

    def arrange(self, side: Side, build: BuildBlock) -> SumOverLinks:
        runs = sorted_runs(self.links, side, block_edges(self.firms, side, self.block_links))
        # The threads serve every pass, and end when nothing refers to them any more.
        threads = ThreadPoolExecutor(THREADS)
        blocks = list(threads.map(lambda run: build(*run), runs))
        each = threads.map if len(blocks) > 1 else map

        def one_pass(kernel: Callable[[Any], Sums]) -> list[Floats]:
            # Added in the blocks' order, so the sums are the same with any number of threads.
            return sum_arrays(each(kernel, blocks))

        return one_pass


def block_edges(firms: Firms, side: Side, links: int) -> Codes:
    """The first firm of each block of about so many links, and then the end."""
    starts = run_starts(firms.buyers if side == "seller" else firms.suppliers, links)
    return np.append(starts, len(firms))


def run_starts(counts: Codes, size: int) -> Codes:
    """Cut items into runs that count about `size` each, none of them zero."""
    counted = np.flatnonzero(counts)
    run = (np.cumsum(counts) - counts)[counted] // size
    return np.append(0, counted[1:][np.diff(run) > 0])


def sorted_runs(links: Links, side: Side, edges: Codes) -> Iterator[tuple[Links, slice]]:
    """The sorted links, and the firms, between each two edges that have links between them."""
    order = links.order(side)
    cuts = np.searchsorted(getattr(links, side)[order], edges)
    for run in np.flatnonzero(np.diff(cuts)):
        yield links[order[cuts[run] : cuts[run + 1]]], slice(edges[run], edges[run + 1])


def sum_arrays(blocks: Iterable[Sums]) -> list[Floats]:
    """Sum lists of arrays position by position. No lists give an empty one."""
    totals: list[Floats] = []
    for parts in blocks:
        totals = totals or [
            np.zeros((len(part.rows), part.count) if isinstance(part, ByFirm) else part.shape)
            for part in parts
        ]
        # An extrapolation may overflow, and the solver must see that in the sums.
        with np.errstate(all="ignore"):
            for total, part in zip(totals, parts, strict=True):
                if isinstance(part, ByFirm):
                    for row, (firms, values) in zip(total, part.rows, strict=True):
                        row[firms] += values
                else:
                    total += part
    return totals


def share_passes(sum_over_links: SumOverLinks, solvers: Sequence[Passes[Any]]) -> list[Any]:
    """The solvers' results, from as many passes as the slowest of them needs."""

    def one_pass(kernels: dict[int, Callable[[Any], ByFirm]]) -> list[Floats]:
        return sum_over_links(lambda block: [kernel(block) for kernel in kernels.values()])

    return run_together(solvers, one_pass)


def run_together(
    solvers: Sequence[Generator[Any, Any, Any]],
    answer: Callable[[dict[int, Any]], Sequence[Any] | Floats],
) -> list[Any]:
    """The solvers' results. `answer` gets the open requests, by the position of their solver."""
    results: list[Any] = [None] * len(solvers)
    replies: dict[int, Any] = dict.fromkeys(range(len(solvers)))
    while True:
        requests = {}
        for position, reply in replies.items():
            try:
                requests[position] = solvers[position].send(reply)
            except StopIteration as finished:
                results[position] = finished.value
        if not requests:
            return results
        replies = dict(zip(requests, answer(requests), strict=True))


@dataclass(frozen=True)
class FixedPoint:
    point: Floats
    details: Any
    """What the update returned with its last step."""
    error: float
    iterations: int
    converged: bool


def fixed_point(
    update: Callable[[Floats], Passes[tuple[Floats, Any]]],
    start: Floats,
    tolerance: float,
    max_iterations: int,
    longest_step: float = np.inf,
) -> Passes[FixedPoint]:
    """Find where `update` proposes no step, with Anderson acceleration.

    Extrapolation can circle a point where the step is small but not zero. After such a stall,
    plain half steps carry the iteration past it, for twice as long each time.
    """
    history = _History(len(start))
    point, error, details = start, np.inf, None
    last: tuple[Floats, Floats] | None = None
    milestone, deadline, plain_until, plain_steps = np.inf, PATIENCE, 0, PATIENCE
    for iteration in range(1, max_iterations + 1):
        step, details = yield from update(point)
        error = float(np.abs(step).max())
        if error <= tolerance or (last is None and not np.isfinite(error)):
            return FixedPoint(point, details, error, iteration, converged=error <= tolerance)
        # A stall is `PATIENCE` iterations in which the error has not halved.
        if error < milestone / 2:
            milestone, deadline = error, max(iteration, plain_until) + PATIENCE
        if iteration > deadline:
            plain_until, plain_steps = iteration + plain_steps, 2 * plain_steps
            milestone, deadline = np.inf, plain_until + PATIENCE
        # After a bad extrapolation, go back to the last point and take a plain half step.
        if last is not None and (not np.isfinite(error) or history.misled(step, last[1])):
            (point, step), last = last, None
        else:
            if last is not None:
                history.add(point - last[0], step - last[1])
            last = point, step
        if last is None or iteration <= plain_until:
            history.clear()
            step = step / 2
        point = point + np.clip(history.extrapolate(step), -longest_step, longest_step)
    return FixedPoint(point, details, error, max_iterations, converged=False)


class _History:
    """The last few changes in the step, and in where the step led."""

    def __init__(self, length: int) -> None:
        self.steps = np.empty((MEMORY, length))
        self.targets = np.empty((MEMORY, length))
        self.gram = np.empty((MEMORY, MEMORY))
        self.added = 0

    @property
    def size(self) -> int:
        return min(self.added, MEMORY)

    def clear(self) -> None:
        self.added = 0

    def misled(self, step: Floats, last_step: Floats) -> bool:
        return self.size > 0 and bool(np.linalg.norm(step) > SETBACK * np.linalg.norm(last_step))

    def add(self, point_change: Floats, step_change: Floats) -> None:
        norm = np.linalg.norm(step_change)
        if norm == 0:
            return
        # The newest row replaces the oldest, so only its products with the others are new.
        row = self.added % MEMORY
        self.added += 1
        self.steps[row] = step_change / norm
        self.targets[row] = (point_change + step_change) / norm
        products = self.steps[: self.size] @ self.steps[row]
        self.gram[row, : self.size] = self.gram[: self.size, row] = products

    def extrapolate(self, step: Floats) -> Floats:
        size = self.size
        if size == 0:
            return step
        # Least squares for the mix of past steps that best cancels this one. Near the solution
        # those steps are almost collinear, hence the ridge.
        gram = self.gram[:size, :size] + 1e-10 * np.eye(size)
        return step - np.linalg.solve(gram, self.steps[:size] @ step) @ self.targets[:size]
