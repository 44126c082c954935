{{- if .Values.networkPolicy.enabled -}}
{{- $name := include "weir.name" . -}}
# Whoever can call Weir can spend anyone's allowance, so only gateways may. Monitoring reaches only the metrics.
# For any other namespace: kubectl label namespace NAME weir/client=true
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: {{ $name }} }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { weir/client: "true" }
    {{- with .Values.networkPolicy.gatewayNamespaces }}
    - ports: [{ port: grpc }]
      from:
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: {{ toJson . }}
    {{- end }}
    {{- with .Values.networkPolicy.monitoringNamespace }}
    - ports: [{ port: metrics }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ quote . }} }
    {{- end }}
    {{- if (.Values.webhook).enabled }}
    # No selector can name the API server, so this port, which only checks resources, is open to all.
    - ports: [{ port: webhook }]
    {{- end }}
{{- if not .Values.store.url }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-redis
  namespace: {{ quote .Release.Namespace }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: {{ $name }}-redis }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: redis }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: {{ $name }} }
{{- end }}
{{- end }}
