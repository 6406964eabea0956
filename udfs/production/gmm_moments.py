"""The second stage's criterion, as a function of the parameters (equations 20 to 22).

    omega = phi - f(x - w)                  productivity, given the first stage's phi   (20)
    xi = omega - g(lagged omega, shifters)  its innovation                              (21)
    E[xi Y] = 0                             for instruments Y                           (22)

`Moments` computes these on the rows. `Condensed` is a shortcut to the same numbers.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..shared.grouping import Codes, Floats
from ..stats.panels import GroupEffects
from .condensed import POWERS, Condensed
from .regressors import orthonormal, symmetric_inverse
from .specification import Technology

MOST_PARAMETERS = 5
"""With more, there are too many products for `Condensed` to be quicker than the rows."""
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
    corrects_exit: bool = False
    """Whether the last shifter is the inverse Mills ratio of survival."""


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
        self.columns = self._shifters.shape[1] + len(POWERS)
        """How many things are fitted besides the parameters."""
        if self.instruments is not None:
            self.columns += self.instruments.shape[1]
        self.size = self.span.shape[1] + self._controls.shape[1]
        # Without w, output is linear in the parameters, and its offset and gradient can be kept.
        self._linear = self._output(np.zeros(self.size)) if not self._controls.size else None
        self._fitted_mean = sample.fitted.mean()
        self._basis_mean = None if self._controls.size else self._full_basis.mean(axis=0)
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
            drawn.sample, drawn.rows = sample, int(of_pairs.sum())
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
        slopes = np.column_stack([np.ones(self.rows), past, square]) * POWERS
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

    def law_of_motion(self, parameters: Floats) -> dict[str, float]:
        """Diagnostics of g: its mean slope, the innovation's size, and the t statistic of exit."""
        sample = self.sample
        productivity = self._fitted - self._output(parameters)[0]
        past, now = productivity[sample.before], productivity[sample.now] + sample.shock
        terms = np.column_stack([np.vander(past, 4, increasing=True), sample.shifters])
        inverse = symmetric_inverse(terms.T @ terms)
        slopes = inverse @ (now @ terms)
        size = (now - terms @ slopes).std()
        found = {
            "persistence": terms[:, :3].mean(axis=0) @ (POWERS * slopes[1:4]),
            "innovation_std_dev": size,
        }
        if sample.corrects_exit:
            found["exit_t"] = slopes[-1] / (size * np.sqrt(inverse[-1, -1]))
        return found

    def residuals(self, parameters: Floats, scaled: bool = True) -> tuple[Floats, Floats]:
        """The vector whose squares sum to the objective, and its Jacobian.

        With instruments the objective is n xi'P xi / xi'xi, the continuously updated criterion
        for homoskedastic errors. Without the denominator it would reward parameters that merely
        shrink xi, and those lead to the root where the flexible input explains all output.
        `scaled=False` leaves the denominator out.
        """
        residual, jacobian = self._quickest.innovation(parameters)
        instruments = self._quickest.instruments
        if instruments is None:
            return residual, jacobian
        moments, slopes = residual @ instruments, instruments.T @ jacobian
        if not scaled:
            return moments, slopes
        total = residual @ residual + _TINY
        scale = np.sqrt(self.rows / total)
        return scale * moments, scale * (slopes - moments[:, None] * (residual @ jacobian / total))

    def _split(self, parameters: Floats) -> tuple[Floats, Floats]:
        free = self.span.shape[1]
        return self.origin + self.span @ parameters[:free], parameters[free:]

    def _basis(self, gamma: Floats) -> Floats:
        """The monomials of physical inputs, which are expenditures less w (equation 8)."""
        return self.technology.basis(self._inputs - (self._controls @ gamma)[:, None])

    def _mean_basis(self, gamma: Floats) -> Floats:
        return self._basis(gamma).mean(axis=0) if self._basis_mean is None else self._basis_mean

    def _condensed(self, times: Floats | None = None) -> Condensed:
        sample, (offset, now, before, instruments) = self.sample, self._linear_by_year
        left = sample.groups.demean(sample.fitted) - offset
        now, before = (
            np.vstack([left.take(rows), part])
            for rows, part in ((sample.now, now), (sample.before, before))
        )
        shock, joint_law = sample.shock, sample.joint_law
        return Condensed(now, before, shock, joint_law, sample.shifters.T, instruments, times)

    @cached_property
    def _full_basis(self) -> Floats:
        return self.technology.basis(self._inputs)

    @cached_property
    def _linear_by_year(self) -> tuple[Floats, Floats, Floats, Floats | None]:
        """What no draw changes, in `Condensed`'s layout."""
        assert self._linear is not None
        (offset, gradient), sample = self._linear, self.sample
        now, before = (gradient.T.take(rows, 1) for rows in (sample.now, sample.before))
        given = sample.instruments
        return offset, now, before, None if given is None else np.ascontiguousarray(given.T)

    def _output(self, parameters: Floats) -> tuple[Floats, Floats]:
        """f(x - w) and its gradient, net of the intercepts."""
        beta, gamma = self._split(parameters)
        basis = self._basis(gamma)
        returns = basis @ (self.technology.scale_derivative @ beta)
        gradient = np.hstack([basis @ self.span, -returns[:, None] * self._controls])
        return self.sample.groups.demean(basis @ beta), self.sample.groups.demean(gradient)

    def _net_of_shifters(self, values: Floats) -> Floats:
        return values - self._shifters @ (self._shifters.T @ values)
