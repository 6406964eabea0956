"""Firms' markups from microdata, on Spark and Delta.

The names here are the public Python interface. Each method is a function from DataFrames to a
result of DataFrames, and needs no config file or lake.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from markuplake.schemas.errors import MarkuplakeError

if TYPE_CHECKING:
    from markuplake.jobs.bundling import BundlingResult, bundling
    from markuplake.jobs.compare import CompareResult, compare
    from markuplake.jobs.nested_ces import NestedCesResult, nested_ces
    from markuplake.jobs.network import NetworkResult, network
    from markuplake.jobs.pricing_to_market import PricingToMarketResult, pricing_to_market
    from markuplake.jobs.production import ProductionResult, production
    from markuplake.jobs.regressions import RegressionsResult, regression
    from markuplake.lake.session import spark_session
    from markuplake.reading import read, register_tables

__version__ = "0.2.0"
__all__ = [
    "BundlingResult",
    "CompareResult",
    "MarkuplakeError",
    "NestedCesResult",
    "NetworkResult",
    "PricingToMarketResult",
    "ProductionResult",
    "RegressionsResult",
    "bundling",
    "compare",
    "nested_ces",
    "network",
    "pricing_to_market",
    "production",
    "read",
    "register_tables",
    "regression",
    "spark_session",
]

# These are imported on first use, so that a worker or `--help` does not load every job.
_MODULES = {
    "jobs.bundling": ("bundling", "BundlingResult"),
    "jobs.compare": ("compare", "CompareResult"),
    "jobs.nested_ces": ("nested_ces", "NestedCesResult"),
    "jobs.network": ("network", "NetworkResult"),
    "jobs.pricing_to_market": ("pricing_to_market", "PricingToMarketResult"),
    "jobs.production": ("production", "ProductionResult"),
    "jobs.regressions": ("regression", "RegressionsResult"),
    "lake.session": ("spark_session",),
    "reading": ("read", "register_tables"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"markuplake.{module}"), name)
    raise AttributeError(f"module 'markuplake' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
