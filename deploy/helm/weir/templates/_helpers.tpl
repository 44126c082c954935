{{/* It is the pods' one label too, so that two releases in a namespace keep apart. */}}
{{- define "weir.name" -}}
{{- $name := ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) -}}
{{- $name = .Values.fullnameOverride | default $name -}}
{{- if not (regexMatch "^[a-z][a-z0-9-]{0,45}$" $name) -}}
{{- fail (printf "%s cannot name the Services and Redis's pod: use up to 46 letters, digits and dashes, a letter first" $name) -}}
{{- end -}}
{{- $name -}}
{{- end }}

{{/* This names what lies outside the release's namespace, where another release may have the same name. */}}
{{- define "weir.clusterName" -}}
{{- include "weir.name" . }}{{ if ne .Release.Namespace "weir-system" }}-{{ .Release.Namespace }}{{ end -}}
{{- end }}

{{/* Helm would refuse to install over a CRD that another release or Gloo made. */}}
{{- define "weir.ownsCrd" -}}
{{- $crd := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "ratelimitconfigs.ratelimit.solo.io" -}}
{{- $release := dig "metadata" "annotations" "meta.helm.sh/release-name" "" $crd -}}
{{- $namespace := dig "metadata" "annotations" "meta.helm.sh/release-namespace" "" $crd -}}
{{- if or (not $crd) (and (eq $release .Release.Name) (eq $namespace .Release.Namespace)) }}true{{ end -}}
{{- end }}

{{/*
Turns a field of resource-fields.yaml into a schema that takes any value and prunes nothing.
With a type, the API server would refuse values that Weir reads, such as a number in quotes.
*/}}
{{- define "weir.openSchema" -}}
{{- $field := ternary (dict "description" .) . (kindIs "string" .) -}}
{{- $schema := pick $field "description" | merge (dict "nullable" true "x-kubernetes-preserve-unknown-fields" true) -}}
{{- with $field.fields -}}
{{- $properties := dict -}}
{{- range $name, $child := . }}{{ $_ := include "weir.openSchema" $child | fromJson | set $properties $name }}{{ end -}}
{{- $_ := set $schema "properties" $properties -}}
{{- end -}}
{{- with $field.items }}{{ $_ := include "weir.openSchema" (dict "fields" .) | fromJson | set $schema "items" }}{{ end -}}
{{- toJson $schema -}}
{{- end }}

{{/* Turns one term of a label selector, such as `tier in (a, b)`, into the form that a webhook takes. */}}
{{- define "weir.matchExpression" -}}
{{- $key := regexFind `[\w./-]+` . -}}
{{- $test := trimPrefix $key . | trim -}}
{{- if eq . $key -}}
{{- dict "key" $key "operator" "Exists" | toJson -}}
{{- else if regexMatch `^!\s*[\w./-]+$` . -}}
{{- dict "key" $key "operator" "DoesNotExist" | toJson -}}
{{- else if regexMatch `^((=|==|!=)\s*[\w.-]*|(in|notin)\s*\([\w.,\s-]*\))$` $test -}}
{{- $values := regexReplaceAll `^(==?|!=|in|notin)|[()\s]` $test "" | splitList "," -}}
{{- dict "key" $key "operator" (ternary "NotIn" "In" (regexMatch `^(!=|notin)` $test)) "values" $values | toJson -}}
{{- else -}}
{{- fail (printf "a webhook cannot select by %q: change limits.resources.selector, or turn webhook.enabled off" .) -}}
{{- end -}}
{{- end }}

{{/*
Kubernetes goes back to one replica when an upgrade takes `replicas` away, so autoscaling repeats the live number.
A server-side apply may leave it out once the autoscaler owns the field, and must, or a rollback would conflict.
*/}}
{{- define "weir.replicasToKeep" -}}
{{- with lookup "apps/v1" "Deployment" .Release.Namespace (include "weir.name" .) -}}
{{- $isServerSide := false -}}
{{- $isScaled := false -}}
{{- range .metadata.managedFields -}}
{{- $isServerSide = or $isServerSide (and (hasPrefix "helm" .manager) (eq .operation "Apply")) -}}
{{- $isScaled = or $isScaled (eq (get . "subresource") "scale") -}}
{{- end -}}
{{- if not (and $isServerSide $isScaled) }}{{ int .spec.replicas }}{{ end -}}
{{- end -}}
{{- end }}

{{/* OpenShift gives each namespace its own range of ids, and refuses a pod that asks for others. */}}
{{- define "weir.hasFixedUserIds" -}}
{{- if kindIs "bool" .Values.fixedUserIds -}}
{{- if .Values.fixedUserIds }}true{{ end -}}
{{- else if not (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}true{{ end -}}
{{- end }}

{{/* Gives the password that the chart made for its Redis, in base64. It is the same in every template. */}}
{{- define "weir.generatedPassword" -}}
{{- if and (not .Values.store.url) (not .Values.redis.secret) (dig "generatePassword" true .Values.redis) -}}
{{- if not (hasKey . "weirPassword") -}}
{{- $secret := lookup "v1" "Secret" .Release.Namespace (printf "%s-redis" (include "weir.name" .)) -}}
{{- $_ := dig "data" (include "weir.passwordKey" .) (randAlphaNum 32 | b64enc) $secret | set . "weirPassword" -}}
{{- end -}}
{{- .weirPassword -}}
{{- end -}}
{{- end }}

{{- define "weir.passwordKey" -}}
{{- .Values.redis.passwordKey | default "password" -}}
{{- end }}

{{- define "weir.passwordSource" -}}
valueFrom:
  secretKeyRef:
    name: {{ .Values.redis.secret | default (printf "%s-redis" (include "weir.name" .)) | quote }}
    key: {{ include "weir.passwordKey" . | quote }}
    optional: {{ not (or .Values.redis.secret (include "weir.generatedPassword" .)) }}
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
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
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
{{- if and .redis.secret .store.url -}}
{{- fail "redis.secret is for the chart's own Redis: with store.url, use store.secret" -}}
{{- end -}}
{{- if (.webhook).enabled -}}
{{- if not .limits.resources.enabled -}}
{{- fail "webhook.enabled needs limits.resources.enabled" -}}
{{- end -}}
{{- if and .webhook.caBundle (not .webhook.secret) -}}
{{- fail "webhook.caBundle needs webhook.secret" -}}
{{- end -}}
{{- if and .webhook.secret (not (or .webhook.caBundle .webhook.annotations)) -}}
{{- fail "the API server would not trust webhook.secret, and would skip the webhook: set webhook.caBundle, or webhook.annotations that inject it" -}}
{{- end -}}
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
{{- if regexMatch `^--(store|kubernetes|grpc-addr|http-addr|metrics-addr|metrics-path|webhook-addr|webhook-tls-cert|webhook-tls-key|log-format|drain-delay)(=|$)` . -}}
{{- fail (printf "the chart sets %s itself: take it out of extraArgs" (first (splitList "=" .))) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end }}
