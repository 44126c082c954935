# Sets: rules that match entries in any order, and ignore those that they do not name.
#
# The first rule that matches applies, so the most specific goes first.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: sets
  namespace: shop
spec:
  raw:
    setDescriptors:
      # Each account's exports.
      - simpleDescriptors:
          - key: account
          - key: operation
            value: export
        rateLimit: { requestsPerUnit: 2, unit: HOUR }
      # Each account's other requests.
      - simpleDescriptors:
          - key: account
        rateLimit: { requestsPerUnit: 6, unit: HOUR }
      # Each region, whichever rule came first.
      - simpleDescriptors:
          - key: region
        alwaysApply: true
        rateLimit: { requestsPerUnit: 5000, unit: HOUR }
    rateLimits:
      # In a set, a header that is absent is left out and the rest are still sent.
      - setActions:
          - requestHeaders: { headerName: x-operation, descriptorKey: operation }
          - requestHeaders: { headerName: x-account, descriptorKey: account }
          - requestHeaders: { headerName: x-region, descriptorKey: region }
