"""The second stage's criterion, as a function of the parameters (equations 20 to 22).

    omega = phi - f(x - w)                  productivity, given the first stage's phi   (20)
    xi = omega - g(lagged omega, shifters)  its innovation                              (21)
    E[xi Y] = 0                             for instruments Y                           (22)

`Moments` computes these on the rows. `Condensed` is a shortcut to the same numbers.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import linalg

from ..shared.grouping import Codes, Floats
from ..stats.panels import GroupEffects
from .regressors import orthonormal, symmetric_inverse
from .specification import Technology

MOST_PARAMETERS = 5
"""With more, there are too many products for `Condensed` to be quicker than the rows."""
_POWERS = np.arange(1, 4)  # of lagged productivity in g
_OF_PAIRS = ("now", "before", "shifters", "instruments", "shock")
_TINY = np.finfo(float).tiny  # keeps an exact fit from dividing by zero


@dataclass(frozen=True)
class Sample:
    """One sector's data. `now` and `before` pair each row that has a lag with that lag."""

    inputs: Floats
    """Log deflated expenditures."""
    price_controls: Floats
    """The arguments of the input price function w, in which it is linear (equation 12)."""
    fitted: Floats
    """Output net of the first stage's residual."""
    groups: GroupEffects
    """Rows that share an intercept."""
    firm: Codes
    now: Codes
    before: Codes
    # The rest have one row for each element of `now`.
    shifters: Floats
    """What enters the law of motion besides a cubic in lagged productivity (equation 18)."""
    instruments: Floats | None
    """None minimises the sum of squared residuals, as Olley and Pakes do."""
    shock: Floats | float = 0.0
    """The first stage's residual, where the moments are on the joint error (footnote 35)."""
    joint_law: bool = True
    """Whether the law of motion is fitted to that joint error too, or to productivity alone."""


class Moments:
    """The estimating equations. Parameters are the free coefficients of f, then those of w.

    The law of motion and the intercepts are concentrated out. Inputs are centred and the price
    controls scaled, so that the search is the same in any units.
    """

    def __init__(self, sample: Sample, technology: Technology, constant_returns: bool) -> None:
        self.sample, self.technology = sample, technology
        self._constant_returns = constant_returns
        self.origin, self.span = technology.restriction(constant_returns)
        self._input_mean = sample.inputs.mean(axis=0)
        self._control_mean = sample.price_controls.mean(axis=0)
        self._control_scale = sample.price_controls.std(axis=0)
        self._inputs = np.asfortranarray(sample.inputs - self._input_mean)
        self._controls = (sample.price_controls - self._control_mean) / self._control_scale
        self._fitted = sample.groups.demean(sample.fitted)
        self.rows = len(sample.now)
        self._shifters = orthonormal(np.column_stack([np.ones(self.rows), sample.shifters]))
        self.instruments = None
        if sample.instruments is not None:
            self.instruments = orthonormal(sample.instruments, beyond=self._shifters)
        self.columns = self._shifters.shape[1] + len(_POWERS)
        """How many things are fitted besides the parameters."""
        if self.instruments is not None:
            self.columns += self.instruments.shape[1]
        self.size = self.span.shape[1] + self._controls.shape[1]
        # Without w, output is linear in the parameters, and its offset and gradient can be kept.
        self._linear = self._output(np.zeros(self.size)) if not self._controls.size else None
        self._fitted_mean = sample.fitted.mean()
        self._basis_mean = None if self._controls.size else self._full_basis.mean(axis=0)
        self._last: tuple[bytes, tuple[Floats, Floats]] | None = None
        self._quickest: Moments | Condensed = self
        if self._linear is not None and self.size <= MOST_PARAMETERS and self.rows:
            self._quickest = self._condensed()

    def redrawn(self, times: Floats, **changed: Any) -> "Moments":
        """The moments of a bootstrap draw that has each row so many `times`.

        `changed` gives the draw's own `fitted`, `shock` and `shifters`. It takes a sample with one
        intercept and no price controls. The result serves a descent, and not a diagnosis.
        """
        sample, of_pairs = replace(self.sample, **changed), times[self.sample.now]
        shares = times / times.sum()
        if self._quickest is self:
            pairs = np.repeat(np.arange(self.rows), of_pairs.astype(int))
            own = {name: getattr(sample, name) for name in _OF_PAIRS}
            sample = replace(sample, **{name: v[pairs] for name, v in own.items() if np.ndim(v)})
            drawn = Moments(sample, self.technology, self._constant_returns)
        else:
            drawn = copy(self)
            drawn.sample, drawn.rows, drawn._last = sample, int(of_pairs.sum()), None
            drawn._quickest = short = drawn._condensed(of_pairs)
            drawn.instruments = short.instruments
        drawn._fitted_mean = sample.fitted @ shares
        drawn._basis_mean = shares @ self._full_basis
        return drawn

    def parameters(self, beta: Floats, gamma: Floats) -> Floats:
        """The allowed parameters nearest to coefficients in the data's own units."""
        centred = self.technology.shifted(beta, self._input_mean - self._control_mean @ gamma)
        return np.concatenate([(centred - self.origin) @ self.span, gamma * self._control_scale])

    def coefficients(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Beta and gamma in the data's own units; beta's constant makes mean productivity zero."""
        centred, scaled = self._split(parameters)
        gamma = scaled / self._control_scale
        centred[0] = self._fitted_mean - self._mean_basis(scaled) @ centred
        shift = self._control_mean @ gamma - self._input_mean
        return self.technology.shifted(centred, shift), gamma

    def mean_elasticities(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Each input's mean output elasticity, and its gradient in the parameters."""
        beta, gamma = self._split(parameters)
        by_beta = self._mean_basis(gamma) @ self.technology.derivatives
        if not gamma.size:
            return by_beta @ beta, by_beta @ self.span
        basis = self._basis(gamma)
        curvature = self.technology.derivatives @ self.technology.scale_derivative @ beta
        by_gamma = -curvature @ (basis.T @ self._controls) / len(basis)
        return by_beta @ beta, np.hstack([by_beta @ self.span, by_gamma])

    def along_persistence(self, persistences: Floats) -> list[Floats]:
        """The Cobb-Douglas solution if productivity were an AR(1), for each given persistence.

        The moments are then linear. Their roots, often several, lie on this path.
        """
        now, before, inputs = self.sample.now, self.sample.before, len(self.technology.inputs)
        data = self.sample.groups.demean(
            np.column_stack([self._inputs, self._controls, self._fitted])
        )
        pair = [self._net_of_shifters(data[rows]) for rows in (now, before)]
        if self.instruments is not None:
            pair = [self.instruments.T @ part for part in pair]
        path = []
        for persistence in persistences:
            change = pair[0] - persistence * pair[1]
            slopes = np.linalg.lstsq(change[:, :-1], change[:, -1], rcond=None)[0]
            beta = np.zeros(len(self.technology.terms))
            beta[1 : 1 + inputs] = slopes[:inputs]
            # In a Cobb-Douglas, w is multiplied by the returns to scale (footnote 32). The floor
            # keeps the start finite where those are near zero.
            gamma = -slopes[inputs:] / max(beta.sum(), 0.1)
            path.append(self.parameters(beta, gamma / self._control_scale))
        return path

    @property
    def surplus(self) -> int:
        """Instruments beyond the number of parameters."""
        return 0 if self.instruments is None else self.instruments.shape[1] - self.size

    def objective(self, parameters: Floats) -> float:
        return float(np.sum(self.residuals(parameters)[0] ** 2))

    def innovation(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Xi of equation 21, plus the shock if there is one, and its Jacobian."""
        now, before = self.sample.now, self.sample.before
        if self._linear is None:
            output, gradient = self._output(parameters)
        else:
            output, gradient = self._linear[0] + self._linear[1] @ parameters, self._linear[1]
        productivity = self._fitted - output
        # Scaling the lag leaves the fit of g alone, and keeps its cube well conditioned.
        spread = productivity[before].std() or 1.0
        past, by_past = productivity[before] / spread, -gradient[before] / spread
        square = past * past
        cubic = self._net_of_shifters(np.column_stack([past, square, square * past]))
        slopes = np.column_stack([np.ones(self.rows), past, square]) * _POWERS
        inverse = symmetric_inverse(cubic.T @ cubic)
        inside, outside = (
            (self.sample.shock, 0) if self.sample.joint_law else (0, self.sample.shock)
        )
        current = self._net_of_shifters(productivity[now] + inside)
        law = inverse @ (current @ cubic)
        residual = current - cubic @ law
        # The Jacobian has a part with g held fixed, and a part through refitting g.
        direct = self._net_of_shifters(-gradient[now] - (slopes @ law)[:, None] * by_past)
        by_law = inverse @ (cubic.T @ direct + (slopes * residual[:, None]).T @ by_past)
        return residual + outside, direct - cubic @ by_law

    def residuals(self, parameters: Floats, scaled: bool = True) -> tuple[Floats, Floats]:
        """The vector whose squares sum to the objective, and its Jacobian.

        With instruments the objective is n xi'P xi / xi'xi, the continuously updated criterion
        for homoskedastic errors. Without the denominator it would reward parameters that merely
        shrink xi, and those lead to the root where the flexible input explains all output.
        `scaled=False` leaves the denominator out.
        """
        # The optimiser asks for the residuals and the Jacobian in two calls at the same point.
        key = parameters.tobytes() + bytes(scaled)
        if self._last is None or self._last[0] != key:
            residual, jacobian = self._quickest.innovation(parameters)
            instruments = self._quickest.instruments
            if instruments is not None and not scaled:
                residual, jacobian = residual @ instruments, instruments.T @ jacobian
            elif instruments is not None:
                total = residual @ residual + _TINY
                moments, scale = residual @ instruments, np.sqrt(self.rows / total)
                rescaling = moments[:, None] * (residual @ jacobian / total)
                jacobian = scale * (instruments.T @ jacobian - rescaling)
                residual = scale * moments
            self._last = key, (residual, jacobian)
        return self._last[1]

    def _split(self, parameters: Floats) -> tuple[Floats, Floats]:
        free = self.span.shape[1]
        return self.origin + self.span @ parameters[:free], parameters[free:]

    def _basis(self, gamma: Floats) -> Floats:
        """The monomials of physical inputs, which are expenditures less w (equation 8)."""
        return self.technology.basis(self._inputs - (self._controls @ gamma)[:, None])

    def _mean_basis(self, gamma: Floats) -> Floats:
        return self._basis(gamma).mean(axis=0) if self._basis_mean is None else self._basis_mean

    def _condensed(self, times: Floats | None = None) -> "Condensed":
        sample, (offset, *slopes) = self.sample, self._linear_by_year
        left = sample.groups.demean(sample.fitted) - offset
        now, before = (
            np.vstack([left[rows], part])
            for rows, part in zip((sample.now, sample.before), slopes, strict=True)
        )
        shifters = np.vstack([np.ones(len(sample.now)), sample.shifters.T])
        instruments = None if sample.instruments is None else sample.instruments.T
        return Condensed(now, before, sample.shock, sample.joint_law, shifters, instruments, times)

    @cached_property
    def _full_basis(self) -> Floats:
        return self.technology.basis(self._inputs)

    @cached_property
    def _linear_by_year(self) -> tuple[Floats, Floats, Floats]:
        assert self._linear is not None
        offset, gradient = self._linear
        return offset, gradient.T.take(self.sample.now, 1), gradient.T.take(self.sample.before, 1)

    def _output(self, parameters: Floats) -> tuple[Floats, Floats]:
        """f(x - w) and its gradient, net of the intercepts."""
        beta, gamma = self._split(parameters)
        basis = self._basis(gamma)
        returns = basis @ (self.technology.scale_derivative @ beta)
        gradient = np.hstack([basis @ self.span, -returns[:, None] * self._controls])
        return self.sample.groups.demean(basis @ beta), self.sample.groups.demean(gradient)

    def _net_of_shifters(self, values: Floats) -> Floats:
        return values - self._shifters @ (self._shifters.T @ values)


class Condensed:
    """The innovation at a cost that does not depend on the number of rows.

    Without an input price function, productivity is linear in the parameters. Its lag's square and
    cube are then combinations of fixed products of the data, whatever the parameters. The criterion
    needs only inner products among those columns, so short vectors with the same inner products can
    stand in for them.

    Arrays that are given have one row a variable, and one column for each pair of years.

    Productivity is `(1, -parameters)` times `now`, and its lag likewise from `before`. The
    `shifters` span the constant. `times` counts each pair's copies in a bootstrap draw.
    """

    def __init__(
        self,
        now: Floats,
        before: Floats,
        shock: Floats | float,
        joint_law: bool,
        shifters: Floats,
        instruments: Floats | None,
        times: Floats | None = None,
    ) -> None:
        given = np.empty((0, now.shape[1])) if instruments is None else instruments
        plain = [shifters, given, now, np.broadcast_to(shock, (1, now.shape[1]))]
        if times is not None:
            drawn = np.flatnonzero(times)
            before, times = before.take(drawn, 1), times[drawn]
            plain = [each.take(drawn, 1) for each in plain]

        # Uncorrelated factors keep the sixth moments from cancelling.
        values, vectors = np.linalg.eigh(before @ before.T / before.shape[1])
        kept = values > 1e-15 * values[-1]
        spreads, vectors = np.sqrt(values[kept]), vectors[:, kept]
        self._loadings = (vectors * spreads).T

        edges = np.cumsum([len(each) for each in plain])
        steps, places = _products(len(spreads))
        columns = np.empty((edges[-1] + len(spreads) + len(steps), before.shape[1]))
        *blocks, powers = np.split(columns, edges)
        for block, source in zip(blocks, plain, strict=True):
            block[:] = source
        np.matmul((vectors / spreads).T, before, out=powers[: len(spreads)])
        for row, (parent, factor) in zip(powers[len(spreads) :], steps, strict=True):
            np.multiply(powers[parent], powers[factor], out=row)
        if times is not None:
            columns *= np.sqrt(times)

        # From here on, a vector has one element for each column, and not for each row.
        short = _root(columns @ columns.T)
        known = orthonormal(short[:, : edges[0]])
        self.instruments = None
        if instruments is not None:
            self.instruments = orthonormal(short[:, edges[0] : edges[1]], beyond=known)
        net = short - known @ (known.T @ short)
        self._now = net[:, edges[1] : edges[2]]
        self._inside = net[:, edges[2]] if joint_law else 0.0
        self._outside = 0.0 if joint_law else short[:, edges[2]]
        self._powers = [net[:, edges[-1] + each] for each in places]

    def innovation(self, parameters: Floats) -> tuple[Floats, Floats]:
        """As `Moments.innovation`, in the short vectors' coordinates."""
        past = self._loadings[:, 0] - self._loadings[:, 1:] @ parameters
        spread = np.sqrt(past @ past) or 1.0
        past, by_past = past / spread, self._loadings[:, 1:] / -spread
        first, second, third = self._powers
        lowered = np.array([first, second @ past, third @ past @ past])
        cubic, by_cubic = lowered @ past, _POWERS[:, None, None] * lowered @ by_past
        inverse = symmetric_inverse(cubic @ cubic.T)
        current = self._now[:, 0] - self._now[:, 1:] @ parameters + self._inside
        law = inverse @ (cubic @ current)
        residual = current - law @ cubic
        direct = -self._now[:, 1:] - (by_cubic.T @ law).T
        by_law = inverse @ (cubic @ direct + residual @ by_cubic)
        return residual + self._outside, direct - cubic.T @ by_law


@cache
def _products(factors: int) -> tuple[list[tuple[int, int]], list[Codes]]:
    """How each product of two or three factors comes from an earlier one, and for each degree
    the symmetric array of the products' places."""
    listed = [each for n in (1, 2, 3) for each in combinations_with_replacement(range(factors), n)]
    steps = [(listed.index(each[:-1]), each[-1]) for each in listed[factors:]]
    places = [
        np.array(
            [listed.index(tuple(sorted(each))) for each in product(range(factors), repeat=n)], int
        ).reshape([factors] * n)
        for n in (1, 2, 3)
    ]
    return steps, places


def _root(gram: Floats) -> Floats:
    """Columns whose inner products are `gram`, which may be singular."""
    sizes = np.sqrt(np.diag(gram))
    scale = 1 / np.where(sizes > 0, sizes, 1.0)
    # Cholesky with pivoting, which stops at the rank.
    factor, order, rank, _ = linalg.lapack.dpstrf(gram * scale * scale[:, None])
    root = np.zeros_like(gram)
    root[:rank, order - 1] = np.triu(factor[:rank])
    return root * sizes
