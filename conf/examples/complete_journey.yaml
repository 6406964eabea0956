# Nested CES on the purchase lines of the Complete Journey grocery panel (84.51°), by week of 2017.
# First write the input: python conf/examples/complete_journey.py
lake: ../../out/complete_journey/lake
inputs:
  sales: {path: ../../out/complete_journey/sales.parquet}
jobs:
  nested_ces:
    frequency: week
    # The panel has too few buyers for the paper's estimator, and its prices move by promotion.
    markups_from: price_response
    # Displays and mailers come with price cuts. As controls they remove a bias, and cost precision.
    # controls: [display, mailer]
