"""The kernels of `pricing_to_market`, for blocks of whole varieties (the paper's firm-products).

`first_pass` sums a block's records to `export_cells` (section 4), with `export_counts` for the
descriptive tables. `second_pass` leaves out `gross_errors`, divides the cells among `samples`,
demeans them by `trade_patterns` (equations 1 and 2) and solves the `equations` (3 to 6). Their
errors come from `shocks` or `persistence`, and `estimates` makes the table's rows.
"""
