# Each tenant may have 3 requests in flight at once, however long they take.
#
# Envoy must tell Weir when a request ends. `weir envoy` writes that part; for a config of your own,
# see docs/leases.md.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: in-flight
  namespace: shop
spec:
  raw:
    descriptors:
      - key: tenant
        rateLimit:
          inFlight: 3
          # If Envoy never reports a request's end, as when it crashes, the slot is free after this.
          # Make it longer than your longest request.
          leaseTimeout: 2m
    rateLimits:
      - actions:
          - requestHeaders: { headerName: x-tenant, descriptorKey: tenant }
