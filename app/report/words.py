"""The tables' code words as `Label`s: the page and LaTeX show the words, and CSV the codes."""

import re

from markuplake.report.content import Coded, Label, number
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.jobs.pricing_to_market import DIFFERENCE, MINUS

METHODS = {
    "production": "Production",
    "network": "Firm-to-firm trade",
    "nested_ces": "Nested CES",
    "bundling": "Bundling",
    "pricing_to_market": "Pricing to market",
    "accounting": "Accounting",
}

_OUTCOMES = {"price": "Price", "marginal_cost": "Marginal cost", "markup": "Markup"}
_POLICIES = {
    "output_tariff": "the output tariff",
    "tariffs": "both tariffs",
    "delicensing": "tariffs and delicensing",
    "effective_protection": "effective protection",
}
_GIVEN_COST = "Markup on the output tariff, given cost"
_MODELS = {
    "tpsfe": "Trade-pattern fixed effects",
    "tpsfe_weighted": "Trade-pattern fixed effects, value-weighted",
    "cmde": "Cross-market demand",
    "naive": "Naive demand",
    "ols": "No fixed effects",
    "d+t": "Destination and period effects",
    "fid+t": "Firm-product-destination and period effects",
    "fit+d": "Firm-product-period and destination effects",
    "s_difference": "Consecutive prices",
    "s_difference+t": "Consecutive prices, with period effects",
    "price_response": "Response to promotions",
    "fit": "Check of fit",
    "counterfactuals": "One price",
    "size_correlation": "Suppliers' sizes and input shares",
    "import_price_importer": "Import prices, with importers' effects",
    "import_price_importer_origin": "Import prices, with importer-origin effects",
    "pass_through": "Pass-through",
    "pass_through_iv": "Pass-through, instrumented",
    "pass_through_iv_lag2": "Pass-through, instrumented by the second lag",
    "pro_competitive": _GIVEN_COST,
    "pro_competitive_iv": f"{_GIVEN_COST}, instrumented",
    "pro_competitive_top": f"{_GIVEN_COST}, top tenth apart",
    "pro_competitive_top_iv": f"{_GIVEN_COST}, top tenth apart, instrumented",
    "raval_test": "Labour against materials",
    "standard_approach": "Production function from revenue",
    "equation_14": "Markup premia",
    "equation_15": "Joint sales",
    "equation_16": "Markups on tariffs",
    "table_7": "Markups from production",
    "cost_weighted_markup": "Cost-weighted markup",
    **{
        f"{policy}_{outcome}{code}": f"{left} on {right}{effects}"
        for policy, right in _POLICIES.items()
        for outcome, left in _OUTCOMES.items()
        for code, effects in {"": "", "_year_effects": ", with year effects"}.items()
    },
}
_EFFECTS = {
    "industry": "industry effects",
    "firm": "firm effects",
    "firm_controls": "firm effects and controls",
}
_FORMS = {
    "ols": "Least squares",
    "iv": "Instrumented",
    "age": "Given ages",
    "buyer_size": "Given buyers' size",
    "final_demand": "Given final demand",
    "low_sigma": "Lowest elasticities",
    "high_sigma": "Highest elasticities",
    "industry": "Shares within industries",
    "all_inputs": "Shares of all inputs",
    "with_imports": "Shares with imports",
    "mean": "Mean shares",
    "median": "Median shares",
    "market_share_only": "Market share alone",
    "second_degree": "With buyers' own shares",
}
_MODELS |= {
    f"markup_{form}_{effects}": f"{left}, {right}"
    for form, left in _FORMS.items()
    for effects, right in _EFFECTS.items()
}
_TERMS = {
    "log_rate": "log exchange rate",
    "log_rate_cumulative": "log exchange rate, summed over lags",
    "log_cpi": "log consumer prices",
    "log_real_gdp": "log real GDP",
    "sigma_product": "elasticity between a firm's products",
    "sigma_firm": "elasticity between firms",
    "sigma_gap": "gap between the two elasticities",
    "delta": "slope of marginal cost",
    "sigma": "elasticity in final demand",
    "rho": "elasticity between sectors",
    "eta": "elasticity between labour and inputs",
    "sigma_sector": "elasticity within the sector",
    "pearson": "Pearson's correlation",
    "spearman": "Spearman's correlation",
    "buyers_purchases": "buyers' purchases",
    "gap_share_correlation": "correlation of markup gap and input share",
    "labor_cost": "labour",
    "overall_impact": "overall effect, %",
    "top": "top tenth",
    "log_gap": "mean log gap",
    "gap_trend": "its change a year",
    "multi_product": "multi-product",
    "scope": "number of products",
}
_GROUPS = {
    "single": "Single-product firms",
    "multi": "Multi-product firms",
    "bundling": "Bundlers",
    "firm_country_product_month": "By firm, country, product and month",
    "firm_country_product_year": "By firm, country, product and year",
    "firm_country_year": "By firm, country and year",
    "firm_year": "By firm and year",
    "firm_type": "On the type of firm",
    "tariffs": "On tariffs",
    "liberalisation": "On the reform",
    "accounting": "Accounting markups",
    "production": "Markups from production",
    "uniform_all": "One price to all customers",
    "uniform_b2b": "One price to all firms",
    "to_final_use": "Final use",
    "to_firms": "Other firms",
    "to_firms_high_share": "Other firms, with input shares in the top 5%",
    "sector_pairs": "Pairs of sectors",
    "six_digit": "Six-digit products",
    "bertrand_to_monopolistic": "No market power, from Bertrand",
    "cournot_to_monopolistic": "No market power, from Cournot",
    "single_product_bertrand": "One product a firm, under Bertrand",
    "single_product_cournot": "One product a firm, under Cournot",
}
_SPLITS = {
    "differentiation=high": "highly differentiated goods",
    "differentiation=low": "less differentiated goods",
    "invoicing=producer": "invoices in the producer's currency",
    "invoicing=local": "invoices in the buyer's currency",
    "invoicing=vehicle": "invoices in a third currency",
}
_DIMENSIONS = {"bec": "end use", "rauch": "Rauch's class"}


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def plain(code: str) -> str:
    return code.replace("_", " ")


def method(code: str) -> str:
    """Of one method, or of two that are joined by `and`."""
    return Label(code, " and ".join(METHODS.get(each, each) for each in code.split(" and ")))


def status(code: str) -> str:
    return Label(code, plain(code))


def model(code: str) -> str:
    if code not in _MODELS and code.endswith(DIFFERENCE):
        return Label(code, f"{number(model(code.removesuffix(DIFFERENCE)))}, difference")
    return Label(code, _MODELS.get(code) or capitalised(plain(code)))


def term(code: str) -> str:
    """A product of variables is written `a:b` or `a*b`, and a power `a^2`."""
    text = re.sub(r"^log_rate_lag(\d+)$", r"log_rate, lag \1", code)
    text = re.sub(r"^(lower|upper)_", r"\1 valuation of ", text).replace(
        "input_price:", "input price, on "
    )
    text = re.sub(r"\w+", lambda name: _TERMS.get(name[0]) or plain(name[0]), text)
    text = re.sub("[:*]", " × ", text).replace("^2", " squared").replace("^3", " cubed")
    return Label(code, capitalised(text.replace("=", ": ")))


def group(code: str) -> str:
    """Of a sector or the like, whose name is the user's."""
    return Label(code, "All" if code == POOLED else code)


def kind(code: str) -> str:
    """Of a group or a specification that a job has named."""
    return Label(code, _GROUPS.get(code) or capitalised(plain(code)))


def step(text: str) -> str:
    """Of the sample flow. It names columns and tables, and `network` its paper's equation."""
    shown = text.replace("`", "").replace("equation 3", "the regression on input shares,")
    return Label(text, Coded(re.sub(r"\b(\w+_\w+|b2b)\b", r"`\1`", shown)))


def dimension(name: str) -> str:
    return _DIMENSIONS.get(name) or plain(name)


def split(code: str) -> str:
    """Of a sample such as `period=2006-2014, size=large`, or of one such less another."""

    def part(text: str) -> str:
        name, equals, value = text.partition("=")
        value = plain(value) if name in _DIMENSIONS else value
        return _SPLITS.get(text) or (f"{dimension(name)} {value}" if equals else text)

    return MINUS.join(", ".join(map(part, each.split(", "))) for each in code.split(MINUS))


def sample(job: str, of_model: str, code: str) -> str:
    if job == "pricing_to_market":
        return Label(code, capitalised(split(code)))
    is_ours = job == "bundling" or (job == "network" and of_model != "elasticities")
    return kind(code) if is_ours else group(code)
