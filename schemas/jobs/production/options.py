"""The options of the `production` job."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...errors import listing, suggest
from ...options import Code, JobOptions
from .methods import HARMLESS, PROXY, USED_BY
from .terms import PRICE_TERM, monomials, term_name, unlagged, variables_in

Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]

_INVESTMENT = re.compile(r"invest|cape?x|(^|_)inv($|_)", re.IGNORECASE)
SCREEN = 20.0  # leaves a fifth of a hundredfold error for the firm's true change
STAND_INS = (
    "Keep a firm with 2% of its sector's revenue in the aggregates of a year in which its row is a "
    "gross error: with the slip of a power of ten undone, or else as in its nearest sound year"
)


class ProductionOptions(JobOptions):
    paper: ClassVar[Mapping[str, Any]] = {
        "moments": "paper",
        "expected_shares": False,
        "quantities": "fitted",
        "input_price_degree": 3,
        "share_correction": True,
        "exit_correction": False,
        "year_effects": False,
        "bias_intervals": False,
        "window": 0,
        "screen": 0,
        "trim": 0.03,
        "bootstrap": 500,
    }

    method: Literal[
        "dgkp", "acf", "lp", "op", "wooldridge", "ols", "cost_share", "gnr", "dynamic_panel"
    ] = Field("dgkp", description="dgkp works on products; the others need only firm_accounts")
    form: Literal["translog", "cobb_douglas"] | None = Field(
        None,
        description="By default translog for dgkp, a cubic for gnr, and otherwise cobb_douglas",
    )
    output: str | None = Field(
        None, description="The output column: by default sales, less materials for value added"
    )
    output_kind: Literal["revenue", "quantity"] | None = Field(
        None, description="What output measures: by default revenue, unless it is named quantity"
    )
    free: Names | None = Field(
        None, description="Labour and the like; by default labor_cost, and materials if needed"
    )
    state: Names = Field(("capital",), description="Inputs fixed before the year's productivity")
    proxy: str | None = Field(
        None,
        description="The column that reveals productivity: materials, or investment for op. "
        "Except for op or investment, it is also an input of a gross-output function",
    )
    flexible: str | None = Field(
        None,
        description="The input whose elasticity and share give the markup: by default materials "
        "or the proxy, else labor_cost",
    )
    flexible_cost: str | None = Field(
        None, description="Spending on the flexible input, if its own column is not that"
    )
    flexible_share: str | None = Field(
        None, description="That spending over the value of output, if the data have it ready"
    )
    in_logs: bool = Field(
        False,
        description="Output, inputs, proxy, flexible_cost and flexible_share are in logs. Such a "
        "run that gives no markups is taken to replicate another package, and defaults to moments: "
        "paper and to no screen, year effects or bias_intervals, and for gnr no exit correction",
    )
    value_added: bool = Field(False, description="Output is value added, not gross output")
    deflators: dict[str, str] = Field(
        {},
        description="A money column to the column of the same table with its price index, which is "
        "a level even under in_logs. Production functions use deflated amounts, and shares nominal",
    )
    first_stage_degree: int | None = Field(
        None, ge=1, le=5, description="By default 3 for dgkp or a translog, and otherwise 2"
    )
    controls: Names = Field(
        (),
        description="Further variables for the first stage and, lagged, the law of motion. Text "
        "gets an indicator for each of its 50 commonest levels",
    )
    instruments: Names = Field((), description="Further instruments, each `name` or `lag(name)`")
    constant_returns: bool = Field(False, description="Impose constant returns to scale")
    share_correction: bool | None = Field(
        None,
        description="Take the first stage's residual out of the flexible input's share; by default "
        "only if output is a quantity",
    )
    exit_correction: bool | None = Field(
        None,
        description="Put the inverse Mills ratio of survival in the law of motion; by default "
        "where inputs predict exit at the 0.1% level, and for gnr not if the ratio's coefficient "
        "is negative at that level",
    )
    year_effects: bool | None = Field(
        None,
        description="Year effects in the first stage and the law of motion; by default where they "
        "are significant at 0.1%, and not for dgkp",
    )
    window: int | None = Field(
        None,
        ge=0,
        description="Years behind each year's elasticities, or 0 for all; by default 1 for "
        "cost_share, and otherwise 0. The elasticities are the model yearly_elasticities, and "
        "productivity still comes from all years",
    )
    user_cost: float = Field(
        0.15, gt=0, description="For cost_share: the yearly cost of one unit of a state input"
    )
    input_price_control: bool = Field(True, description="Control for unobserved input prices")
    input_price_variables: Names | None = Field(
        None,
        description="What input prices depend on: by default log_price, market_share, exporter "
        "and location, where the data have them",
    )
    input_price_degree: int = Field(
        1, ge=1, le=3, description="Degree of the input price function's polynomial"
    )
    selection_correction: bool = Field(
        True, description="Control for the probability of staying single-product"
    )
    product_effects: bool | None = Field(
        None,
        description="Give each product and unit its own intercept and mean price; by default on, "
        "unless coefficients are supplied",
    )
    moments: Literal["extended", "paper"] | None = Field(
        None,
        description="extended, the default, allows for a proxy that reveals productivity only in "
        "part. It adds instruments: current tariffs and lagged labour and capital for dgkp, and "
        "for acf every input's lag and, with gross output, second lags. For dynamic_panel it "
        "divides the criterion by the residual's variance and lets output predict exit",
    )
    expected_shares: bool = Field(
        True, description="Keep the unforeseen shock to output out of market shares"
    )
    quantities: Literal["observed", "fitted"] = Field(
        "observed", description="The quantities from which multi-product firms' inputs are split"
    )
    coefficients: dict[Code, dict[str, float]] | None = Field(
        None,
        description="Sector (or all) to term to value, in place of estimates, as in {all: "
        "{labor_cost: 0.2, materials: 0.65, capital: 0.12, 'input_price:log_price': 0.8}}. An "
        "omitted higher-order term is zero. Add product_effects: true if products differ in their "
        "units, or if the coefficients come from an earlier run",
    )
    min_firms: int = Field(20, ge=2, description="The fewest firms on which to estimate a sector")
    screen: float | None = Field(
        None,
        ge=0,
        description="How many times out of line an amount has to be to count as a gross error: by "
        "default 20, and 0 for no screen. Products get twice the factor. Controls, instruments and "
        "tariffs are not screened",
    )
    trim: float = Field(
        0.0, ge=0, lt=0.5, description="Share cut from each tail of markups before analysis"
    )
    reform_years: tuple[int, int] | None = Field(
        None, description="First and last year of the regressions and densities; by default all"
    )
    bootstrap: int = Field(100, ge=0, description="Replications of the whole procedure; 0 for none")
    bias_intervals: bool | None = Field(
        None,
        description="Widen intervals by the bias that the data show, as is the default: for ols "
        "from simultaneity, and for dgkp's state inputs from selective exit",
    )
    stand_ins: bool = Field(True, description=STAND_INS)

    @classmethod
    def resolve(cls, given: Mapping[str, Any], preset: str = "recommended", at: str = "") -> Self:
        """A preset's choices must not count as options given to a method that cannot use them."""
        method = given.get("method", "dgkp")
        unused = [name for name in USED_BY.keys() & cls.paper if method not in USED_BY[name]]
        defaults = {name: cls.model_fields[name].default for name in unused}
        return super().resolve({**defaults, **given}, preset, at)

    @property
    def is_textbook(self) -> bool:
        """Logs in and no markups out, as in other packages: their estimator is the default."""
        return self.in_logs and (self.flexible_input is None or self.method == "gnr")

    @property
    def screen_factor(self) -> float:
        return (0.0 if self.is_textbook else SCREEN) if self.screen is None else self.screen

    @property
    def output_is_quantity(self) -> bool:
        named = "quantity" if self.output in ("quantity", "log_quantity") else "revenue"
        return self.method == "dgkp" or (self.output_kind or named) == "quantity"

    @property
    def degree(self) -> int:
        """The degree of the production function. The paper's translog has one cubic term."""
        if self.method in ("dgkp", "gnr"):
            return 1 if self.form == "cobb_douglas" else 3
        return 2 if self.form == "translog" else 1

    @property
    def smoothing_degree(self) -> int:
        return self.first_stage_degree or (3 if self.method == "dgkp" or self.degree > 1 else 2)

    @property
    def proxy_column(self) -> str | None:
        if self.proxy or not self.has_first_stage:
            return self.proxy
        return "investment" if self.method == "op" else "materials"

    @property
    def _proxy_is_input(self) -> bool:
        invests = _INVESTMENT.search(self.proxy or "") and self.proxy not in (self.free or ())
        return not (self.value_added or self.method == "op" or invests)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The production function's inputs: the free ones, the proxy if it is one, the state."""
        proxy = self.proxy_column if self._proxy_is_input else None
        free = self.free
        if free is None:
            free = ("labor_cost",) if proxy or self.value_added else ("labor_cost", "materials")
        return tuple(dict.fromkeys([*free, *([proxy] if proxy else []), *self.state]))

    @property
    def flexible_input(self) -> str | None:
        """None where no input is known to be spending, so that there is no share to divide by."""
        chosen = [name for name in self.inputs if name not in self.state]
        usual = [name for name in (self.proxy_column, "materials", "labor_cost") if name in chosen]
        sole = chosen if len(chosen) == 1 and (self.flexible_cost or self.flexible_share) else []
        return next(iter([self.flexible] if self.flexible else usual + sole), None)

    @property
    def wedges(self) -> tuple[str, ...]:
        """Labour and materials, if both are freely chosen inputs: those of the wage markdown."""
        other = "materials" if self.flexible_input == "labor_cost" else self.flexible_input
        both = "labor_cost", str(other)
        return both if set(both) <= set(self.inputs) - set(self.state) else ()

    @property
    def output_columns(self) -> tuple[str, ...]:
        """The output column, and the one to subtract from it if value added has to be built."""
        if self.output:
            return (self.output,)
        return ("sales", "materials") if self.value_added else ("sales",)

    @property
    def account_columns(self) -> tuple[str, ...]:
        """The columns of firm_accounts in which every row needs a value."""
        output = () if self.method == "dgkp" else self.output_columns
        has_share = self.flexible_share or self.value_added or not self.flexible_input
        if self.output_kind == "quantity" and not has_share:
            output = (*output, "sales")
        named = (*output, *self.inputs, self.proxy_column, self.flexible_cost, self.flexible_share)
        return tuple(dict.fromkeys(name for name in named if name))

    @property
    def named_variables(self) -> tuple[str, ...]:
        """Controls and instruments that the user asked for, which therefore have to exist."""
        named = [*self.controls, *map(unlagged, self.instruments)]
        named += self.input_price_variables or ()
        for given in (self.coefficients or {}).values():
            named += [
                v for term in given if term.startswith(PRICE_TERM) for v in variables_in(term)
            ]
        return tuple(dict.fromkeys(named))

    @property
    def has_first_stage(self) -> bool:
        return self.method in ("dgkp", *PROXY)

    @property
    def has_product_effects(self) -> bool:
        return self.coefficients is None if self.product_effects is None else self.product_effects

    @model_validator(mode="after")
    def _check(self) -> Self:
        problems = [*self._unusable(), *self._conflicts(), *self._unknown_terms()]
        if problems:
            raise ValueError(". ".join(problem.rstrip(".") for problem in problems))
        return self

    def _unusable(self) -> list[str]:
        fields = type(self).model_fields
        harmless = HARMLESS | {"share_correction": False}
        if self.method in ("dgkp", "ols", "cost_share"):
            harmless["share_correction"] = self.share_correction
        users = {
            name: methods
            for name, methods in USED_BY.items()
            if getattr(self, name) not in (fields[name].default, harmless.get(name))
        }
        if self.form == "translog":
            users["form: translog"] = ("dgkp", "acf", "ols")
        if self.proxy and self.value_added:
            users["proxy with value_added"] = PROXY
        return [
            f"method {self.method} cannot use {name}. Remove it, or choose from {listing(methods)}"
            for name, methods in users.items()
            if self.method not in methods
        ]

    def _conflicts(self) -> list[str]:
        free, proxy = self.free or (), self.proxy_column
        chosen = [name for name in self.inputs if name not in self.state]
        money = [*self.account_columns, *(["revenue"] if self.method == "dgkp" else [])]
        share_options = self.flexible_cost or self.flexible_share
        checks = {
            "a column is named twice in free and state. Name each input once": (
                len({*free, *self.state}) < len(free) + len(self.state)
            ),
            "free and state must each name an input": not chosen or not self.state,
            f"the proxy {proxy} is also in state. Choose a proxy that responds to productivity": (
                proxy in self.state
            ),
            f"the proxy {proxy} is not an input with op or value_added. Take it out of free": (
                proxy in free and (self.value_added or self.method == "op")
            ),
            f"the output {self.output} is also an input or the proxy. Name another column": (
                self.output is not None and self.output in (*self.inputs, proxy)
            ),
            f"flexible must be one of the inputs {listing(chosen)}": (
                self.flexible not in (None, *chosen)
            ),
            f"method dgkp takes its markup from the proxy {proxy}. Remove flexible": (
                self.method == "dgkp" and self.flexible not in (None, proxy)
            ),
            f"method dgkp needs a proxy that is an input, and not {proxy}. Remove proxy": (
                self.method == "dgkp" and proxy not in self.inputs
            ),
            "method gnr needs a share of revenue. Name its input in flexible": (
                self.method == "gnr" and not self.flexible_input
            ),
            "output_kind: quantity needs quantities. Name them in output, or prices in deflators": (
                self.output_kind == "quantity"
                and self.output in (None, "sales")
                and not self.deflators
            ),
            "supplied coefficients leave nothing for exit_correction or year_effects to do": (
                self.coefficients and (self.exit_correction or self.year_effects)
            ),
            "screen is a factor. Set it to 2 or more, or to 0 for no screen": (
                0 < self.screen_factor < 2
            ),
            "flexible_cost and flexible_share say the same thing. Keep one": (
                self.flexible_cost and self.flexible_share
            ),
            f"name the input that the cost or share belongs to in flexible: {listing(chosen)}": (
                (share_options and not self.flexible_input)
                or (self.flexible_cost and not self.flexible and len(chosen) > 1)
            ),
            "value added cannot be built from logs. Name its column in output": (
                self.in_logs and len(self.output_columns) > 1
            ),
            f"deflators can only apply to {listing(money)}": set(self.deflators) - set(money),
            "input_price_variables needs input_price_control. Remove one of them": (
                self.input_price_variables and not self.input_price_control
            ),
            "reform_years must give an earlier year, then a later one": (
                self.reform_years and self.reform_years[0] >= self.reform_years[1]
            ),
            "one replication gives no standard error. Set bootstrap to 0, or to 2 or more": (
                self.bootstrap == 1
            ),
        }
        return [problem for problem, found in checks.items() if found]

    def _unknown_terms(self) -> list[str]:
        terms = [term_name(m, self.inputs) for m in monomials(len(self.inputs), self.degree)]
        problems = []
        for sector, given in (self.coefficients or {}).items():
            for term in given:
                if term not in terms and not term.startswith(PRICE_TERM):
                    hint = suggest(term, [*terms, f"{PRICE_TERM}log_price"])
                    problems.append(f"coefficients.{sector} has the unknown term {term}. {hint}")
            if lacking := [name for name in self.inputs if name not in given]:
                problems.append(f"coefficients.{sector} needs a value for {listing(lacking)}")
        return problems
