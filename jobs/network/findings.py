"""Tells the user what the solver found in the inputs: in `sample_flow`, and as warnings."""

import numpy as np

from ...schemas.errors import listing
from ...schemas.statuses import (
    AT_BOUND,
    CENSORED,
    INCONSISTENT_INPUTS,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    OK,
)
from ...udfs.network.model_solution import Solution
from ..shared.context import log
from ..shared.sample_flow import SampleFlow, Size
from .model_year import ModelYear

MUCH_OUTSIDE = 0.05
"""The share of link value outside the sample that is worth a warning. A choice."""


def report_findings(model: ModelYear, solution: Solution, flow: SampleFlow) -> None:
    _contradictions(solution, flow)
    _threshold(model, solution, flow)
    _links_outside(model, solution, flow)
    if solution.settings.robust:
        _gross_errors(model, solution, flow)
    _unreliable_results(model, solution)


def _contradictions(solution: Solution, flow: SampleFlow) -> None:
    if found := " ".join(solution.findings.contradictions):
        flow.note("firm_accounts", "checked against b2b", f"{INCONSISTENT_INPUTS}: {found}")
        log.warning(
            "The results have the status %s. %s If the inputs are right as they are, set "
            "jobs.network.check_inputs to false.",
            INCONSISTENT_INPUTS,
            found,
        )
    elif rate := solution.findings.surcharge:
        note = f"There are weak signs that links include a tax of about {rate:.0%}."
        if "tax" in solution.shifts:
            note += " The intervals allow for it."
        flow.note("firm_accounts", "checked against b2b", note)
        log.warning(
            "%s Check that b2b leaves out tax (VAT), as the accounts do. If the inputs are right "
            "as they are, set jobs.network.check_inputs to false.",
            note,
        )


def _threshold(model: ModelYear, solution: Solution, flow: SampleFlow) -> None:
    findings = solution.findings
    if findings.threshold is None:
        return
    note = (
        f"Links start abruptly at about {findings.threshold:.2g}, as under a reporting threshold."
    )
    if hidden := solution.baseline.hidden:
        share = hidden.purchases.sum() / solution.baseline.firms.purchases.sum()
        note += f" The links under it are imputed from materials, as {share:.2%} of the value."
    if findings.hidden:
        note += (
            f" Roughly {findings.hidden:.2%} of their value is under it, and missing from costs."
        )
        if findings.censored:
            note += f" It shows in the costs of small firms, so the status is {CENSORED}."
        fix = "Add the column materials to firm_accounts, for every firm."
        if not model.records.counted:
            fix = "Give firm_accounts its materials, and set unrecorded_purchases: impute."
        log.warning("%s %s", note, fix)
    flow.note("b2b", "reporting threshold", note)


def _links_outside(model: ModelYear, solution: Solution, flow: SampleFlow) -> None:
    if not (share := model.records.outside):
        return
    note = f"{share:.1%} of the year's link value is lost: a seller or buyer is outside the sample."
    effects = [
        f"{100 * each.errors['outside']:+.2f} points in {each.scenario}"
        for each in solution.solved
        if "outside" in each.errors
    ]
    if effects:
        note += f" The likely error in the welfare gain is {' and '.join(effects)}."
    flow.note("b2b", "link value lost with firms outside the sample", note)
    if share > MUCH_OUTSIDE:
        log.warning("%s Look for the firms without accounts, and see sample_flow.", note)


def _gross_errors(model: ModelYear, solution: Solution, flow: SampleFlow) -> None:
    kept = solution.kept
    count, after = int(kept.sum()), float(model.firms.sales[kept].sum())
    note = (
        "A gross error is left out of the fit, and enters the counterfactuals with mended accounts"
    )
    step = "has a cost that is no gross error"
    flow.record("firm_accounts", step, flow.size("firm_accounts"), Size(count, count, after), note)
    # Where the inputs have a graver fault, that is the likelier cause.
    if count < len(kept) and solution.of_inputs == OK:
        log.warning(
            "The accounts of %d of %d firms seem mistyped: see the status gross_error in "
            "network_firms. Correct them, or raise jobs.network.gross_error_sd.",
            len(kept) - count,
            len(kept),
        )


def _unreliable_results(model: ModelYear, solution: Solution) -> None:
    names = np.array(["sigma", "rho", "eta", *(f"sigma_sector {name}" for name in model.sectors)])
    for status in (NOT_CONVERGED, NOT_IDENTIFIED, AT_BOUND):
        if affected := list(names[np.array(solution.statuses) == status]):
            log.warning("Elasticities with status %s: %s.", status, listing(affected))
    for each in solution.counterfactuals:
        if each.states is None:
            ran_out = each.status == NOT_CONVERGED and solution.fit.converged
            fix = " Raise jobs.network.max_iterations, or narrow bounds." if ran_out else ""
            log.warning(
                "%s has no welfare figure: its status is %s.%s", each.scenario, each.status, fix
            )
