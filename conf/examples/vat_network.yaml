# Firm-to-firm markups from VAT listings, with the sample rules of Dhyne, Kikkawa and Magerman.
# Point the paths and column names at your own files. For a config that runs as it stands:
#   markuplake simulate network --out out/network
lake: ../../out/vat_network
preset: paper   # without this line, the fit withstands noisy costs and a reporting threshold
inputs:
  b2b:
    path: data/listings_*.csv
    columns: {seller_id: vat_i, buyer_id: vat_j, value: sales_ij}
  firm_accounts:
    path: data/annual_accounts.csv
    columns: {firm_id: vat, sector: nace, sales: turnover, employees: fte, capital: tangible_assets}
  ownership:
    path: data/participations.csv
    columns: {firm_id: vat, parent_id: parent_vat, foreign_parent_name: parent_name}
jobs:
  network:
    year: 2012
    nace: true          # sector holds NACE Rev. 2 codes
    control_share: 50   # stakes are percentages
