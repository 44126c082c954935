# Limits each address through Gloo Edge, open source or Enterprise, in the domain `custom`.
# Apply the Upstream, and merge the other two into your own Settings and VirtualService.
# Weir does not watch Settings, so it must also be given this file as its limits.
apiVersion: gloo.solo.io/v1
kind: Upstream
metadata:
  name: weir
  namespace: gloo-system
spec:
  useHttp2: true
  kube: { serviceName: weir, serviceNamespace: weir-system, servicePort: 8081 }
---
apiVersion: gloo.solo.io/v1
kind: Settings
metadata:
  name: default
  namespace: gloo-system
spec:
  ratelimitServer:
    ratelimitServerRef: { name: weir, namespace: gloo-system }
    requestTimeout: 0.1s
    denyOnFail: false
  # The rules, which Weir reads.
  ratelimit:
    descriptors:
      - key: remote_address
        rateLimit: { requestsPerUnit: 600, unit: MINUTE }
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
      # What Envoy sends. A host or route with no actions is not limited.
      ratelimit:
        rateLimits:
          - actions: [{ remoteAddress: {} }]
