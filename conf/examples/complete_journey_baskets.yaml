# Dry pasta and pasta sauce in real grocery baskets, by manufacturer.
#
#   python conf/examples/complete_journey_baskets.py
#   markuplake run conf/examples/complete_journey_baskets.yaml
#
# docs/bundling.md says what to expect, and why most manufacturers get no markup.
lake: ../../out/complete_journey_baskets/lake
inputs:
  customs:
    path: ../../out/complete_journey_baskets/baskets.parquet
    columns: {product: item}
jobs:
  bundling:
    products:
      pasta: ["DRY NOODLES/PASTA: *"]
      sauce: ["PASTA SAUCE: *"]
    market_size: baskets
