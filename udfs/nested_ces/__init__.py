"""The estimators of the nested_ces job (Hottman, Redding and Weinstein, 2016).

`panel_passes` holds the kernels that the job runs. They call the other modules, which follow the
paper:

    sales_panel             III         Records summed to products and firms, by period
    within_firms            V.B         sigma_product and delta
    across_firms            V.C         sigma_firm
    elasticity                          What those two steps return
    structural_residuals    V.A         Appeal, markups and costs
    size_decomposition      IV.F, IV.G  The sources of firm size and growth
    counterfactual_prices   VIII.B      Equilibria without market power, or with one product a firm
    summary_tables                      Tables I to IX and XI

Numbers in brackets are the paper's equations. Its σU is `sigma_product`, or `within` in a formula,
and its σF is `sigma_firm`, or `across`. A market is a product group in one period.
"""
