# Any format that Weir reads can go here.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: per-address
spec:
  raw:
    descriptors:
      - key: remote_address
        rateLimit: { requestsPerUnit: 600, unit: MINUTE }
    rateLimits:
      - actions: [{ remoteAddress: {} }]
