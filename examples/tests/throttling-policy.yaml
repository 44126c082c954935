apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: resellers-may-order-more }
steps:
  - request: { method: POST, path: /orders, headers: { x-api-key: shop-1 } }
    times: 4
    expect: { allowed: 3, denied: 1 }
  - request: { method: POST, path: /orders, headers: { x-api-key: reseller-1 } }
    times: 51
    expect: { allowed: 50, denied: 1 }
  - request: { path: /orders }
    expect: { unmatched: true }
