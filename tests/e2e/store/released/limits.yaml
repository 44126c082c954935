# The periods are so long that what was stored under them stays live.
domain: app
descriptors:
  - key: fixed
    rate_limit: &century { unit: year, unit_multiplier: 100, requests_per_unit: 10 }
  - key: sliding
    rate_limit: { <<: *century, algorithm: sliding_window }
  - key: bucket
    rate_limit: { <<: *century, algorithm: token_bucket, requests_per_unit: 1, burst: 10 }
  - key: user_id
    rate_limit: *century
