# Written by scripts/render-kustomization, from deploy/helm/weir/templates/network-policy.yaml.
---
# Whoever can call Weir can spend anyone's allowance, so only gateways may. Monitoring reaches only the metrics.
# For any other namespace: kubectl label namespace NAME weir/client=true
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: weir
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: weir }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { weir/client: "true" }
    - ports: [{ port: grpc }]
      from:
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: ["gloo-system","istio-system","istio-ingress","projectcontour"]
    - ports: [{ port: metrics }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: "monitoring" }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: weir-redis
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: weir-redis }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: redis }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: weir }
