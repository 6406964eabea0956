"""Which rows are typing errors, and which lie in a trimmed tail.

A slip of the decimal point or of the unit multiplies an amount by 100 or 1,000 for one year. A
firm that is truly large, or has a truly high markup, is so in its other years too.
"""

import numpy as np
import pandas as pd

from ..shared.grouping import Codes, Flags, Floats, combine, order_by

_SPREADS = 5
"""A gap must also be this many robust standard deviations, so that lumpy amounts such as
investment are left alone. A normal variable goes so far once in two million rows."""
_MAD_TO_SD = 1.4826
_FEWEST_PEERS = 5  # for a median to stand for the others


def gross_errors(logs: Floats, group: Codes, firm: Codes, year: Codes, factor: float) -> Flags:
    """Flags the rows that are over `factor` times out of line.

    `logs` has a column for each amount: first the firm's size, and then the cost from which its
    markup comes. NaN is no evidence either way. Rows are compared within their `group`.
    """
    order = order_by(group, firm, year - year.min())
    logs, group, firm, year = logs[order], group[order], firm[order], year[order]
    cell, least = combine(group, year - year.min()), np.log(factor)
    ratios = logs[:, 1:] - logs[:, :1]

    # Against the firm's adjacent records, net of what all firms did, such as a change of currency.
    follows = np.r_[False, (np.diff(firm) == 0) & (np.diff(group) == 0)]
    precedes = np.roll(follows, -1)
    steps = np.diff(np.hstack([logs, ratios]), axis=0, prepend=np.nan)
    steps[~follows] = np.nan
    steps -= np.nan_to_num(_medians(steps, cell))
    into = np.sign(np.nan_to_num(steps)) * _beyond(steps, group, least)
    out = np.roll(into, -1, axis=0)
    spike = (into * out < 0).any(axis=1)
    # A first or last record has one neighbour, which may itself be the error.
    first = ~follows & out.any(axis=1) & ~np.roll(spike, -1)
    last = ~precedes & into.any(axis=1) & ~np.roll(spike, 1)

    # Against other firms. Only the markup's ratio can be too odd for a firm's history to excuse.
    usual = _medians(ratios, cell)
    gaps = ratios - np.where(np.isnan(usual), _medians(ratios, group, fewest=3), usual)
    far, alone = _beyond(gaps, group, least), ~follows & ~precedes
    odd = far[:, :1].any(axis=1) | (alone & far.any(axis=1))
    # Where two records contradict each other, the one whose ratios are plainly more usual stays.
    oddness = np.abs(np.nan_to_num(gaps)).max(axis=1, initial=0.0)
    first &= ~(np.roll(oddness, -1) > oddness + least / 2)
    last &= ~(np.roll(oddness, 1) > oddness + least / 2)

    # A year in which the firm worked only in part is no slip, however far it is from the others.
    changes = steps[:, : logs.shape[1]]
    short = ~follows | _is_short_year(changes, least)
    short &= ~precedes | _is_short_year(-np.roll(changes, -1, axis=0), least)
    wrong = (spike | first | last) & ~short | odd

    # A firm that is seen once has no history, but giants do not come and go within a year.
    lasting = pd.Series(np.where(alone | wrong, np.nan, logs[:, 0])).groupby(group)
    largest = lasting.transform("max").where(lasting.transform("count") >= 10 * _FEWEST_PEERS)
    flags = np.empty(len(order), dtype=bool)
    flags[order] = wrong | (alone & (logs[:, 0] > largest.to_numpy() + least / 2))
    return flags


def _is_short_year(changes: Floats, least: float) -> Flags:
    """Whether size and cost fall together while another amount, such as capital, stays.

    A slip changes one amount, or all of them.
    """
    (deeper, milder), others = np.sort(changes[:, :2], axis=1).T, changes[:, 2:]
    together = (deeper < -least) & (milder < -least / 2) & (milder - deeper < least)
    unexplained = (others < deeper[:, None] - least / 2) | (others > least / 2)
    return together & (others >= -least / 2).any(axis=1) & ~unexplained.any(axis=1)


def _medians(values: Floats, group: Codes, fewest: int = _FEWEST_PEERS) -> Floats:
    """For each row, its group's medians; NaN where too few rows have a value."""
    grouped = pd.DataFrame(values, copy=False).groupby(group)
    medians = grouped.median().where(grouped.count() >= fewest)
    return medians.to_numpy(float)[grouped.ngroup().to_numpy()]


def _beyond(gaps: Floats, group: Codes, least: float) -> Flags:
    sizes = np.abs(gaps)
    far = sizes > least
    if (suspect := far.any(axis=0)).any():  # medians are slow, and most columns need none
        spread = _MAD_TO_SD * _medians(sizes[:, suspect], group, 2 * _FEWEST_PEERS)
        far[:, suspect] &= ~(sizes[:, suspect] <= _SPREADS * spread)
    return far


def within_trim(values: Floats, trim: float) -> Flags:
    """Whether each value is known, and in neither tail of this share."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [trim, 1 - trim]) if len(known) else (np.nan, np.nan)
    return (values >= low) & (values <= high)
