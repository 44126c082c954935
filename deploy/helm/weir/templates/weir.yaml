{{- include "weir.refusals" . -}}
{{- $name := include "weir.name" . -}}
{{- $watch := .Values.limits.resources -}}
{{- $store := .Values.store -}}
{{- $tls := .Values.tls -}}
{{- $scheme := ternary "https" "http" (not (empty $tls.http.secret)) -}}
{{- $configMap := ternary (printf "%s-limits" $name) .Values.limits.configMap (not (empty .Values.limits.files)) -}}
{{- $webhook := .Values.webhook | default dict -}}
{{- $secrets := dict -}}
{{- if $webhook.enabled }}{{ $_ := set $secrets "webhook-tls" ($webhook.secret | default (printf "%s-webhook" $name)) }}{{ end -}}
{{- range $volume, $secret := dict "store" $store.secret "store-tls" $store.tls.secret "grpc-tls" $tls.grpc.secret "http-tls" $tls.http.secret -}}
{{- if $secret }}{{ $_ := set $secrets $volume $secret }}{{ end -}}
{{- end -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicas }}
  {{- else }}
  {{- with include "weir.replicasToKeep" . }}
  replicas: {{ . }}
  {{- end }}
  {{- end }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: {{ $name }} }
  template:
    metadata:
      labels: { app.kubernetes.io/name: {{ $name }} }
      {{- $annotations := dict "prometheus.io/scrape" (toString (not .Values.serviceMonitor.enabled)) "prometheus.io/port" "9090" }}
      {{- /* Weir and Redis read the password only as they start, so a new one must restart both. */}}
      {{- with include "weir.generatedPassword" . }}{{ $_ := set $annotations "checksum/redis-password" (sha256sum .) }}{{ end }}
      annotations:
        {{- mergeOverwrite $annotations (.Values.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: {{ not (empty $watch.enabled) }}
      # Kubernetes would set variables that start with WEIR_ for the Services here.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        {{- if include "weir.hasFixedUserIds" . }}
        runAsUser: 65532
        runAsGroup: 65532
        {{- end }}
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: {{ $name }} }
      {{- range $field, $value := pick .Values "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- if $value }}{{ dict $field $value | toYaml | nindent 6 }}{{ end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      containers:
        - name: weir
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          command: [weir]
          args:
            - serve
            - --grpc-addr=[::]:8081
            - --http-addr=[::]:8080
            - --metrics-addr=[::]:9090
            - {{ print "--store=" ($store.url | default (printf "redis://%s-redis:6379" $name)) | quote }}
            - --log-format=json
            - --drain-delay=5s
            {{- with $store.username }}
            - {{ print "--store-username=" . | quote }}
            {{- end }}
            {{- if and $store.secret $store.passwordKey }}
            - --store-password-file=/run/weir/store/{{ $store.passwordKey }}
            {{- end }}
            {{- with $store.sentinelPasswordKey }}
            - --sentinel-password-file=/run/weir/store/{{ . }}
            {{- end }}
            {{- if $store.tls.secret }}
            - --store-tls-ca=/run/weir/store-tls/ca.crt
            {{- end }}
            {{- if $store.tls.clientCertificate }}
            - --store-tls-cert=/run/weir/store-tls/tls.crt
            - --store-tls-key=/run/weir/store-tls/tls.key
            {{- end }}
            {{- if $tls.grpc.secret }}
            - --grpc-tls-cert=/run/weir/grpc-tls/tls.crt
            - --grpc-tls-key=/run/weir/grpc-tls/tls.key
            {{- end }}
            {{- if $tls.grpc.verifyClients }}
            - --grpc-tls-client-ca=/run/weir/grpc-tls/ca.crt
            {{- end }}
            {{- range $tls.grpc.clientNames }}
            - {{ print "--grpc-tls-client-name=" . | quote }}
            {{- end }}
            {{- if $tls.http.secret }}
            - --http-tls-cert=/run/weir/http-tls/tls.crt
            - --http-tls-key=/run/weir/http-tls/tls.key
            {{- end }}
            {{- if $webhook.enabled }}
            - --webhook-addr=[::]:9443
            - --webhook-tls-cert=/run/weir/webhook-tls/tls.crt
            - --webhook-tls-key=/run/weir/webhook-tls/tls.key
            {{- end }}
            {{- if $configMap }}
            - --config=/etc/weir
            {{- end }}
            {{- with .Values.limits.xds }}
            - {{ print "--xds=" . | quote }}
            {{- end }}
            {{- if $watch.enabled }}
            - --kubernetes
            {{- range $watch.namespaces }}
            - --kubernetes-namespace={{ . }}
            {{- end }}
            {{- with $watch.selector }}
            - {{ print "--kubernetes-selector=" . | quote }}
            {{- end }}
            {{- if not $watch.writeStatus }}
            - --kubernetes-status=false
            {{- end }}
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            # This Secret turns the admin API on.
            - name: WEIR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef:
                  name: {{ .Values.admin.secret | default (printf "%s-admin" $name) | quote }}
                  key: {{ quote .Values.admin.key }}
                  optional: {{ empty .Values.admin.secret }}
            {{- if not $store.url }}
            - name: WEIR_STORE_PASSWORD
              {{- include "weir.passwordSource" . | nindent 14 }}
            {{- end }}
            {{- with .Values.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 9090 }
            {{- if $webhook.enabled }}
            - { name: webhook, containerPort: 9443 }
            {{- end }}
          readinessProbe:
            httpGet: { path: /healthcheck, port: http{{ if $tls.http.secret }}, scheme: HTTPS{{ end }} }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /livez, port: http{{ if $tls.http.secret }}, scheme: HTTPS{{ end }} }
            failureThreshold: 6
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
      {{- if or $configMap $secrets }}
          volumeMounts:
            {{- if $configMap }}
            - { name: limits, mountPath: /etc/weir, readOnly: true }
            {{- end }}
            {{- range $volume, $_ := $secrets }}
            - { name: {{ $volume }}, mountPath: /run/weir/{{ $volume }}, readOnly: true }
            {{- end }}
      volumes:
        {{- with $configMap }}
        - { name: limits, configMap: { name: {{ quote . }} } }
        {{- end }}
        {{- range $volume, $secret := $secrets }}
        - { name: {{ $volume }}, secret: { secretName: {{ quote $secret }} } }
        {{- end }}
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: { app.kubernetes.io/name: {{ $name }} }
spec:
  ipFamilyPolicy: PreferDualStack
  selector: { app.kubernetes.io/name: {{ $name }} }
  ports:
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: {{ if $tls.grpc.secret }}tls{{ else }}grpc{{ end }} }
    - { name: http, port: 8080, targetPort: http, appProtocol: {{ $scheme }} }
    - { name: metrics, port: 9090, targetPort: metrics, appProtocol: http }
    {{- if $webhook.enabled }}
    - { name: webhook, port: 9443, targetPort: webhook, appProtocol: https }
    {{- end }}
{{- if .Values.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  maxUnavailable: {{ .Values.disruptionBudget.maxUnavailable }}
  # Or replicas that are all unready would block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: {{ $name }} }
{{- end }}
