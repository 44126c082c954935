# The three algorithms, and the other fields that Weir adds to Solo's format.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: algorithms
  namespace: shop
spec:
  raw:
    descriptors:
      # Never more than five logins in any two minutes.
      - key: login
        rateLimit:
          name: logins
          algorithm: SLIDING_WINDOW
          requestsPerUnit: 5
          unit: MINUTE
          unitMultiplier: 2
      # Ten a second on average, and up to fifty at once.
      - key: device
        rateLimit:
          algorithm: TOKEN_BUCKET
          requestsPerUnit: 10
          unit: SECOND
          burst: 50
      # A regex matches the whole value.
      - key: device
        valueRegex: lab-[0-9]+
        rateLimit:
          unlimited: true
      # A limit on trial: it is counted and reported, and denies nothing.
      - key: team
        shadowMode: true
        rateLimit:
          requestsPerUnit: 100000
          unit: MONTH
    rateLimits:
      - actions: [{ requestHeaders: { headerName: x-login, descriptorKey: login } }]
      - actions: [{ requestHeaders: { headerName: x-device, descriptorKey: device } }]
      - actions: [{ requestHeaders: { headerName: x-team, descriptorKey: team } }]
