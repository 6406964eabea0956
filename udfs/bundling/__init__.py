"""Valuations and marginal costs of many firms at once (Heo 2022, section 3).

Start at `marginal_costs`, which holds the kernel. It calls `valuations`, which maximises by
`scoring` the likelihood of the shares in `basket_demand`, built on each good's `margins`.

A basket is a set of goods, numbered by its bits: with two goods, 0 is no purchase, 1 and 2 are the
goods alone, and 3 is both. A group is a firm-country-year, or a pool of them with one set of
valuations. Arrays of months have the months on their last axis; arrays of parameters have the
groups on their first.
"""
