# Each user may make three requests a minute.
#
# This resource answers on the domain default.quickstart: its namespace, a dot, and its name.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: quickstart
  namespace: default
spec:
  raw:
    # What Weir counts. A key with no value gives each value a counter of its own.
    descriptors:
      - key: user_id
        rateLimit:
          requestsPerUnit: 3
          unit: MINUTE
    # What Envoy sends: the x-user header, under the key `user_id`.
    rateLimits:
      - actions:
          - requestHeaders:
              headerName: x-user
              descriptorKey: user_id
