{{- if not .Values.store.url -}}
{{- $name := include "weir.name" . -}}
{{- $password := include "weir.generatedPassword" . -}}
# One Redis with a disk. For failover, point --store at a Sentinel or a cluster instead.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}-redis
  namespace: {{ quote .Release.Namespace }}
spec:
  serviceName: {{ $name }}-redis
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: {{ $name }}-redis }
  template:
    metadata:
      labels: { app.kubernetes.io/name: {{ $name }}-redis }
      {{- with $password }}
      annotations: { checksum/redis-password: {{ sha256sum . | quote }} }
      {{- end }}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        {{- if include "weir.hasFixedUserIds" . }}
        runAsUser: 999
        fsGroup: 999
        {{- end }}
        seccompProfile: { type: RuntimeDefault }
      {{- range $field, $value := pick .Values.redis "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- if $value }}{{ dict $field $value | toYaml | nindent 6 }}{{ end }}
      {{- end }}
      {{- with .Values.redis.imagePullSecrets | default .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      containers:
        - name: redis
          image: {{ quote .Values.redis.image }}
          # A shell passes the password, since Kubernetes would pass the name of a variable that is not set.
          command: [sh, -c, 'exec redis-server "$@" --requirepass "$REDISCLI_AUTH"', sh]
          # When it is full, it evicts the least used counters. Admin records never expire, and so stay.
          args: [--appendonly, "yes", --maxmemory, {{ .Values.redis.maxMemory }}, --maxmemory-policy, volatile-lfu]
          env:
            - name: REDISCLI_AUTH
              {{- include "weir.passwordSource" . | nindent 14 }}
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            # Redis opens its port before it has loaded its data, and refuses commands until then.
            exec: { command: [sh, -c, redis-cli ping | grep -qx PONG] }
            periodSeconds: 2
            timeoutSeconds: 2
          {{- with .Values.redis.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: {{ quote .Values.redis.storage }} } }
        {{- with .Values.redis.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-redis
  namespace: {{ quote .Release.Namespace }}
spec:
  selector: { app.kubernetes.io/name: {{ $name }}-redis }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
{{- with $password }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-redis
  namespace: {{ quote $.Release.Namespace }}
data:
  {{ include "weir.passwordKey" $ | quote }}: {{ quote . }}
{{- end }}
{{- end }}
