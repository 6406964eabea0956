"""The estimators of the nested_ces job (Hottman, Redding and Weinstein, 2016).

`panel_passes` holds the kernels that the job runs. They call the other modules, which follow the
paper:

    products                III         Records summed to products, by period
    sampling_noise                      How far a sample's purchases are from demand
    sales_panel             III         Products summed to firms
    product_moments         V.B         The moments of the first step
    within_firms            V.B         sigma_product and delta
    across_firms            V.C         sigma_firm
    elasticity, two_steps               Those two steps' intervals and statuses
    price_response                      sigma_firm from promotions
    structural_residuals    V.A         Appeal, markups and costs
    size_decomposition      IV.F, IV.G  The sources of firm size and growth
    counterfactual_prices   VIII.B      Equilibria without market power, or with one product a firm
    price_indices                       The cost of living, and conventional indices
    summary_tables                      Tables I to IX and Figure I
    nestings                VII.A       Table XI

Numbers in brackets are the paper's equations. Its σU is `sigma_product`, or `within` in a formula,
and its σF is `sigma_firm`, or `across`. A market is a product group in one period.
"""
