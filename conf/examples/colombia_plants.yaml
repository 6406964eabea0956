# Gross-output markups of Colombian food plants, 1981 to 1991 (the sample of the R package gnrprod).
# docs/production.md says where the data come from. Put the file in data/colombia_plants.
lake: ../../out/colombia_plants
inputs:
  firm_accounts:
    path: ../../data/colombia_plants/colombian.csv
    columns: {firm_id: id}
    two_digit_years_from: 1950
jobs:
  production:
    method: acf   # or gnr, without constant_returns, for the published elasticities
    in_logs: true
    output: RGO
    free: [L]
    state: [K]
    proxy: RI
    flexible_share: share    # RGO and RI are deflated, and the markup needs the nominal share
    constant_returns: true   # without it an elasticity comes out just below zero
