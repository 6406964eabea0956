"""Which of the production methods use which option."""

PROXY = ("acf", "lp", "op", "wooldridge")
_DYNAMIC = (*PROXY, "gnr", "dynamic_panel")
_FIRM_LEVEL = (*_DYNAMIC, "ols", "cost_share")
# The methods that use each option. Any other refuses it, so that it is never silently ignored.
USED_BY = {
    **dict.fromkeys(("output", "output_kind", "in_logs", "window", "stand_ins"), _FIRM_LEVEL),
    "value_added": tuple(method for method in _FIRM_LEVEL if method != "gnr"),
    **dict.fromkeys(("flexible_cost", "flexible_share"), _FIRM_LEVEL),
    **dict.fromkeys(("first_stage_degree", "controls"), ("dgkp", *PROXY)),
    **dict.fromkeys(("instruments", "constant_returns"), ("dgkp", "acf", "dynamic_panel")),
    **dict.fromkeys(("input_price_control", "input_price_variables"), ("dgkp",)),
    **dict.fromkeys(("input_price_degree", "selection_correction", "product_effects"), ("dgkp",)),
    **dict.fromkeys(("expected_shares", "quantities", "coefficients"), ("dgkp",)),
    "moments": ("dgkp", "acf", "dynamic_panel"),
    "bias_intervals": ("dgkp", "ols"),
    "share_correction": PROXY,
    "exit_correction": ("dgkp", *_DYNAMIC),
    "year_effects": ("dgkp", *_DYNAMIC, "ols"),
    "user_cost": ("cost_share",),
}
# Values that ask nothing of a method, or that were the default once and so stand in users' configs.
HARMLESS = {"exit_correction": False, "year_effects": False, "window": 0, "moments": "extended"}
HARMLESS |= {"bias_intervals": False, "stand_ins": False}
