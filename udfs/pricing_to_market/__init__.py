"""The kernels of `pricing_to_market`, for blocks of whole varieties (the paper's firm-products).

`first_pass` takes a block from its records to the sums behind the estimates. On the way it uses
`export_cells` (section 4), `trade_patterns` (equations 1 and 2) and `tpsfe` (3 to 6), and
`export_counts` for the descriptive tables.
"""
