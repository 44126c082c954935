# Limits each address with a RateLimitConfig, which only Gloo Enterprise accepts. It also needs
# the Upstream and the `ratelimitServer` of gloo.yaml. Merge the VirtualService into your own.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: per-address
  namespace: gloo-system
spec:
  raw:
    descriptors:
      - key: remote_address
        rateLimit: { requestsPerUnit: 600, unit: MINUTE }
    rateLimits:
      - actions: [{ remoteAddress: {} }]
---
apiVersion: gateway.solo.io/v1
kind: VirtualService
metadata:
  name: default
  namespace: gloo-system
spec:
  virtualHost:
    domains: ["*"]
    options:
      # Envoy sends the domain `crd`, and generic_key=gloo-system.per-address before the actions.
      rateLimitConfigs:
        refs: [{ name: per-address, namespace: gloo-system }]
