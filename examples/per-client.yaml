# A tree: each client has a limit that depends on its plan.
#
# A descriptor's entries are matched in order, so the actions give the plan first and the client
# second. At each level an exact value wins over a node with no value.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: per-client
  namespace: shop
spec:
  raw:
    descriptors:
      - key: plan
        value: paid
        descriptors:
          - key: client
            rateLimit:
              requestsPerUnit: 1000
              unit: HOUR
      # Any other plan.
      - key: plan
        descriptors:
          - key: client
            rateLimit:
              requestsPerUnit: 5
              unit: HOUR
    rateLimits:
      # A request that lacks either header sends no descriptor, and is not limited by this file.
      - actions:
          - requestHeaders: { headerName: x-plan, descriptorKey: plan }
          - requestHeaders: { headerName: x-client, descriptorKey: client }
