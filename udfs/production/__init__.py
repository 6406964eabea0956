"""Production functions, input allocations and markups, on arrays.

Sections, equations and footnotes are those of De Loecker, Goldberg, Khandelwal and Pavcnik (2016).

    specification      what is estimated, and the result for a sector
    regressors         a panel's columns as matrices, and projections on them
    outliers           gross errors, and trimmed tails
    corrections        year effects and exit
    simultaneity       how far least squares may be from the truth
    dgkp, firm_level   each method's sample, windows and checks
    control_function, gnr, dynamic_panel   the firm-level estimators
    gmm_moments, condensed   the second stage's criterion, on the rows and on cross-products
    gmm_search         its minimisation, and whether the minimum identifies anything
    allocation         how multi-product firms split their inputs
    ratio_estimator    markups, as elasticities over shares
    aggregates         their weighted means, and Raval's test
    trade_reform       the regressions and figures of section 4
    fit_and_resample   all of these in order, on the data or on a bootstrap draw
"""
