"""Every word that a column `status` can hold: its meaning, what may help, and its rank.

The gravest come first. The docs and the report are written from this list. Stored words never
change, so a few say the same thing in different jobs.
"""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Status:
    word: str
    meaning: str
    remedy: str
    rank: int
    """0 for the gravest."""


STATUSES: dict[str, Status] = {}


def _status(word: str, meaning: str, remedy: str = "") -> str:
    STATUSES[word] = Status(word, meaning, remedy, len(STATUSES))
    return word


# The data or the options rule an estimate out.
MIXED_UNITS = _status(
    "mixed_units", "The good is counted in several units", "Convert them, or split the good"
)
BAD_MARKET_SIZE = _status(
    "bad_market_size",
    "The number of potential buyers is missing, or below a month's purchases",
    "Correct `market_size`",
)
INCONSISTENT_INPUTS = _status(
    "inconsistent_inputs",
    "The inputs contradict each other, as when they are in different units",
    "See the job's warning and `sample_flow`, which name the likely cause",
)
GROSS_ERROR = _status(
    "gross_error",
    "The row is so far from others like it that it is taken for a typing error",
    "Correct the row in the source, or loosen the screen",
)
NO_COEFFICIENTS = _status(
    "no_coefficients",
    "The config gives no coefficients for the sector",
    "Add them, or some for `all`",
)
NO_COST_SHARE = _status(
    "no_cost_share", "Spending on the flexible input is not known", "Name its column in the options"
)
MISSING_CONTROL = _status(
    "missing_control",
    "The row lacks a variable that its markup needs",
    "Fill it, or drop the control",
)
INCOMPLETE_FIRM = _status(
    "incomplete_firm",
    "Another of the firm's products was dropped, or has no production function",
    "See that product's status, and `sample_flow`",
)
OTHER_YEAR = _status("other_year", "The model was not applied to this year", "Set `year`")
NO_FINAL_DEMAND = _status(
    "no_final_demand",
    "Fewer than two firms sell to households",
    "Check that `sales` covers more than sales to firms and exports",
)
MONOPOLIST = _status(
    "monopolist", "One firm has all of the group's sales in that period", "Use broader groups"
)
SINGLE_PRICE = _status("single_price", "The price never changed", "Set `pool`")
TOO_LARGE = _status(
    "too_large",
    "A regression has more fixed effects than the limit",
    "Use broader sectors or fewer years",
)
TOO_FEW_FIRMS = _status("too_few_firms", "The sector has too few firms", "Use broader sectors")
TOO_FEW_OBSERVATIONS = _status(
    "too_few_observations",
    "The sector has too few observations for what is fitted",
    "Use broader sectors, or a simpler production function",
)
TOO_FEW_ROWS = _status("too_few_rows", "Too few observations", "Use broader groups or more periods")
NO_COMMON_INDUSTRIES = _status(
    "no_common_industries", "No industry is there in both years", "Change `reform_years`"
)
NO_OK_GROUPS = _status(
    "no_ok_groups",
    "A pooled row has no group with status `ok` to pool",
    "See the groups' own statuses",
)
NO_ESTIMATES = _status(
    "no_estimates",
    "No sector has a production function that can be used",
    "See the sectors' own statuses",
)
NO_MARKUPS = _status(
    "no_markups",
    "No row has a value to summarise, or the method gives no markups",
    "See the rows' own statuses, or choose a method that gives markups",
)

# The estimator was tried, and gave no answer to go on with.
NUMERICAL_FAILURE = _status(
    "numerical_failure",
    "The search met a number that cannot be computed",
    "Look for extreme values, and centre a variable before taking its powers",
)
NOT_CONVERGED = _status(
    "not_converged", "The search did not settle", "Allow more iterations, or try a simpler model"
)
NOT_IDENTIFIED = _status(
    "not_identified",
    "The data do not pin it down: other values fit as well",
    "Add variation or instruments, or restrict the model",
)
SEPARATED = _status(
    "separated",
    "The regressors alone tell buyers from non-buyers",
    "Give buyers' ids, or `market_size`",
)
UPWARD_SLOPE = _status("upward_slope", "Demand does not fall with price", "Use narrower goods")
WEAK_SLOPE = _status("weak_slope", "Demand barely responds to price", "Set `pool`")
DOMINATED_PRICE = _status(
    "dominated_price",
    "A basket was bought although a larger one cost no more",
    "Use narrower goods",
)
NONPOSITIVE_COST = _status(
    "nonpositive_cost",
    "Only a cost of zero or less explains the price",
    "Try other `margins`, or set `pool`",
)
POOR_FIT = _status("poor_fit", "No costs come near explaining the prices", "Try other `margins`")
NO_EQUILIBRIUM = _status(
    "no_equilibrium",
    "Costs fall so fast with output that no prices settle",
    "Supply a `delta` nearer zero",
)
UNBALANCED = _status(
    "unbalanced",
    "The solution fails the check of the trade balance or the budget",
    "Raise `max_iterations`, or narrow `bounds`",
)
NO_ALLOCATION = _status(
    "no_allocation",
    "No split of the firm's inputs fits its output",
    "Check the firm's quantities and their units",
)
SEVERAL_ALLOCATIONS = _status(
    "several_allocations",
    "More than one split of the firm's inputs fits",
    "Try `form: cobb_douglas`",
)
NONPOSITIVE_ELASTICITY = _status(
    "nonpositive_elasticity",
    "The flexible input's elasticity is not above zero at the row's inputs",
    "Try `form: cobb_douglas`",
)
IMPLAUSIBLE = _status(
    "implausible",
    "No plausible production function fits the sector",
    "Try `constant_returns`, or add `instruments`",
)

# There may be a number, but it should not be relied on.
CENSORED = _status(
    "censored",
    "Purchases under a reporting threshold are missing from costs, by enough to matter",
    "Add `materials` to the accounts",
)
MISSPECIFIED = _status(
    "misspecified",
    "The data reject the model's assumptions, by enough to matter",
    "Try other instruments or `controls`, a shorter `window`, or another method",
)
TOO_FEW_BUYERS = _status(
    "too_few_buyers",
    "Sales are those of so few buyers that sampling noise would bias the estimate",
    "Give `buyer_id` or `store_id`, or use longer periods",
)
CHANGE_OF_MIX = _status(
    "change_of_mix",
    "Much of the price's movement is a change in the mix of what is sold",
    "Use narrower goods",
)
AT_BOUND = _status(
    "at_bound", "The estimate, or one behind it, is at a limit of the search", "Pool more data"
)
MULTIPLE_OPTIMA = _status(
    "multiple_optima",
    "Another production function fits the sector as well",
    "Compare them in `production_optima`",
)
WEAKLY_IDENTIFIED = _status(
    "weakly_identified",
    "The sector's elasticity is imprecise, or its bias unknown",
    "Use broader sectors, or add `instruments`",
)
WEAK_INSTRUMENT = _status(
    "weak_instrument", "The instrument explains too little", "Use more data, or other instruments"
)
UNBOUNDED = _status(
    "unbounded",
    "The confidence set has no ends: too few shocks move the regressor",
    "Use more destinations or years",
)
IMPRECISE = _status(
    "imprecise", "The interval is too wide to say anything useful", "Use more data, or pool them"
)
INCONCLUSIVE = _status(
    "inconclusive", "There is too little evidence either way", "Use more months or buyers"
)
FEW_FIRMS = _status(
    "few_firms",
    "Fewer than five firms inform the elasticity, or one behind the result",
    "Use broader sectors, or supply the elasticity",
)
TOO_FEW_CLUSTERS = _status(
    "too_few_clusters", "Too few clusters for a standard error", "Use a larger sample"
)
BOOTSTRAP_FAILED = _status(
    "bootstrap_failed",
    "Over half of the replications failed, so there is no standard error",
    "Use more data, or a simpler model",
)

# Only `network` marks a supplied value. The other jobs store it as `ok`.
SUPPLIED = _status("supplied", "Given in the config, and not estimated")
OK = _status("ok", "Estimated")


def gravest(words: Iterable[str]) -> str:
    """The status of a result that rests on others with these statuses; `ok` if there are none."""
    return min(words, key=lambda word: STATUSES[word].rank, default=OK)
