{{/* It is the pods' one label too, so that two releases in a namespace keep apart. */}}
{{- define "weir.name" -}}
{{- $name := ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) -}}
{{- if not (regexMatch "^[a-z][a-z0-9-]{0,45}$" $name) -}}
{{- fail (printf "%s cannot name the Services and Redis's pod: use up to 46 letters, digits and dashes, a letter first" $name) -}}
{{- end -}}
{{- $name -}}
{{- end }}

{{- define "weir.watchRules" -}}
rules:
  - apiGroups: [ratelimit.solo.io]
    resources: [ratelimitconfigs]
    verbs: [list, watch]
  {{- if .Values.limits.resources.writeStatus }}
  - apiGroups: [ratelimit.solo.io]
    resources: [ratelimitconfigs/status]
    verbs: [patch]
  {{- end }}
{{- end }}

{{/* Values that fit the schema, but under which a limit would not bite or a setting do nothing. */}}
{{- define "weir.refusals" -}}
{{- with .Values -}}
{{- if not (or .limits.resources.enabled .limits.files .limits.configMap .limits.xds) -}}
{{- fail "there is no source of limits: set limits.resources.enabled, limits.files, limits.configMap or limits.xds" -}}
{{- end -}}
{{- if and .limits.files .limits.configMap -}}
{{- fail "set limits.files or limits.configMap, not both" -}}
{{- end -}}
{{- range $file, $text := .limits.files -}}
{{- if not (regexMatch `(?m)^\s*[^#\s-]` $text) -}}
{{- fail (printf "%s in limits.files holds no limits" $file) -}}
{{- end -}}
{{- end -}}
{{- if and (eq .store.url "memory") (or .autoscaling.enabled (gt (int .replicas) 1)) -}}
{{- fail "with the memory store each replica would allow the whole limit: use Redis, or replicas=1 and no autoscaling" -}}
{{- end -}}
{{- if regexMatch `://[^/@]*:[^/@]*@` .store.url -}}
{{- fail "store.url would show its password to whoever can read the Deployment: use store.secret" -}}
{{- end -}}
{{- if and (or .store.secret .store.username) (not (hasPrefix "redis" .store.url)) -}}
{{- fail "store.secret and store.username need your own Redis in store.url" -}}
{{- end -}}
{{- if and .store.tls.secret (not (hasPrefix "rediss" .store.url)) -}}
{{- fail "store.tls.secret needs a store.url that starts with rediss" -}}
{{- end -}}
{{- if and .store.tls.clientCertificate (not .store.tls.secret) -}}
{{- fail "store.tls.clientCertificate needs store.tls.secret" -}}
{{- end -}}
{{- if and .store.sentinelPasswordKey (not .store.secret) -}}
{{- fail "store.sentinelPasswordKey needs store.secret" -}}
{{- end -}}
{{- if and .tls.grpc.verifyClients (not .tls.grpc.secret) -}}
{{- fail "tls.grpc.verifyClients needs tls.grpc.secret" -}}
{{- end -}}
{{- if and .tls.grpc.clientNames (not .tls.grpc.verifyClients) -}}
{{- fail "tls.grpc.clientNames needs tls.grpc.verifyClients" -}}
{{- end -}}
{{- if .autoscaling.enabled -}}
{{- if gt (int .autoscaling.minReplicas) (int .autoscaling.maxReplicas) -}}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" -}}
{{- end -}}
{{- if not (or (dig "requests" "cpu" "" (.resources | default dict)) (dig "limits" "cpu" "" (.resources | default dict))) -}}
{{- fail "autoscaling needs resources.requests.cpu" -}}
{{- end -}}
{{- end -}}
{{- range .extraArgs -}}
{{- if regexMatch `^--(store|kubernetes|grpc-addr|http-addr|metrics-addr|metrics-path|log-format|drain-delay)(=|$)` . -}}
{{- fail (printf "the chart sets %s itself: take it out of extraArgs" (first (splitList "=" .))) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end }}
