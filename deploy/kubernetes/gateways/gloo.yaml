# Points Gloo Edge at Weir. Apply the Upstream, and merge the rest into your own Settings.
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
