# An address that fails to log in 5 times in 10 minutes, and tries again, is kept out for an hour.
# A failure is a 401 from the upstream, and other answers count for nothing.
#
# Attempts that are under way together all pass the check. To bound those too, give `limits` with
# this limit and an `inFlight`.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: login-ban
  namespace: shop
spec:
  raw:
    descriptors:
      - key: header_match
        value: login
        descriptors:
          - key: remote_address
            rateLimit:
              requestsPerUnit: 5
              unit: MINUTE
              unitMultiplier: 10
              algorithm: SLIDING_WINDOW
              banFor: 1h
    rateLimits:
      # Before the request: a cost of 0 only asks whether the address may try.
      - actions:
          - headerValueMatch:
              descriptorValue: login
              headers: [{ name: ":path", prefixMatch: /login }]
          - remoteAddress: {}
        hitsAddend: { number: 0 }
      # After the response: a failure costs 1.
      - actions:
          - headerValueMatch:
              descriptorValue: login
              headers: [{ name: ":path", prefixMatch: /login }]
          - remoteAddress: {}
        hitsAddend: { format: "%CEL(response.code == 401 ? 1 : 0)%" }
        applyOnStreamDone: true
