{{- if not .Values.store.url -}}
{{- $name := include "weir.name" . -}}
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
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: {{ quote .Values.redis.image }}
          # When it is full, it evicts the least used counters. Admin records never expire, and so stay.
          args: [--appendonly, "yes", --maxmemory, {{ .Values.redis.maxMemory }}, --maxmemory-policy, volatile-lfu]
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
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
{{- end }}
