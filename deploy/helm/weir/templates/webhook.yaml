{{- if (.Values.webhook).enabled -}}
{{- $name := include "weir.name" . -}}
{{- $watch := .Values.limits.resources -}}
{{- $caBundle := .Values.webhook.caBundle | default "" | b64enc -}}
{{- if not .Values.webhook.secret -}}
{{- $data := (lookup "v1" "Secret" .Release.Namespace (printf "%s-webhook" $name)).data | default dict -}}
{{- if not (hasKey $data "ca.crt") -}}
{{- $host := printf "%s.%s.svc" $name .Release.Namespace -}}
{{- $ca := genCA (printf "%s-webhook-ca" $name) 3650 -}}
{{- $cert := genSignedCert $name nil (list $host) 3650 $ca -}}
{{- $data = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $cert.Cert) "tls.key" (b64enc $cert.Key) -}}
{{- end -}}
{{- $caBundle = get $data "ca.crt" -}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-webhook
  namespace: {{ quote .Release.Namespace }}
type: kubernetes.io/tls
data:
  {{- toYaml $data | nindent 2 }}
---
{{ end -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: {{ include "weir.clusterName" . }}
  {{- with .Values.webhook.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
webhooks:
  - name: {{ $name }}.{{ .Release.Namespace }}.svc
    admissionReviewVersions: [v1]
    # While Weir is away, resources can still be applied, and their statuses tell of any fault later.
    failurePolicy: Ignore
    sideEffects: None
    timeoutSeconds: 5
    clientConfig:
      service: { name: {{ $name }}, namespace: {{ quote .Release.Namespace }}, port: 9443, path: /validate }
      {{- with $caBundle }}
      caBundle: {{ . }}
      {{- end }}
    rules:
      - apiGroups: [ratelimit.solo.io]
        apiVersions: [v1alpha1]
        resources: [ratelimitconfigs]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    {{- with $watch.namespaces }}
    namespaceSelector:
      matchExpressions:
        - { key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }} }
    {{- end }}
    {{- with trim $watch.selector }}
    objectSelector:
      matchExpressions:
        {{- range regexFindAll `[^,(]+(\([^)]*\))?` . -1 }}
        - {{ include "weir.matchExpression" (trim .) }}
        {{- end }}
    {{- end }}
{{- end }}
