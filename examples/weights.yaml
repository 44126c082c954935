# Weights: of the rules that a request matches, only the heaviest are counted.
#
# Searches are limited by address. A partner's searches are limited by partner instead, and do not
# use up the allowance of the address that they come from.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: weights
  namespace: shop
spec:
  raw:
    descriptors:
      - key: header_match
        value: search
        descriptors:
          - key: remote_address
            rateLimit: { requestsPerUnit: 2, unit: HOUR }
          - key: partner
            weight: 1
            rateLimit: { requestsPerUnit: 4, unit: HOUR }
        # A ceiling on all searches, which no weight sets aside.
        alwaysApply: true
        rateLimit: { requestsPerUnit: 10000, unit: HOUR }
    rateLimits:
      - actions:
          - &search
            headerValueMatch:
              descriptorValue: search
              headers: [{ name: ":path", prefixMatch: /search }]
      - actions:
          - *search
          - remoteAddress: {}
      - actions:
          - *search
          - requestHeaders: { headerName: x-partner, descriptorKey: partner }
