# Written by scripts/render-kustomization, from deploy/helm/weir/templates/redis.yaml.
---
apiVersion: v1
kind: Service
metadata:
  name: weir-redis
spec:
  selector: { app.kubernetes.io/name: weir-redis }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
# One Redis with a disk. For failover, point --store at a Sentinel or a cluster instead.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: weir-redis
spec:
  serviceName: weir-redis
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: weir-redis }
  template:
    metadata:
      labels: { app.kubernetes.io/name: weir-redis }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: "redis:7-alpine"
          # A shell passes the password, since Kubernetes would pass the name of a variable that is not set.
          command: [sh, -c, 'exec redis-server "$@" --requirepass "$REDISCLI_AUTH"', sh]
          # When it is full, it evicts the least used counters. Admin records never expire, and so stay.
          args: [--appendonly, "yes", --maxmemory, 512mb, --maxmemory-policy, volatile-lfu]
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef:
                  name: "weir-redis"
                  key: "password"
                  optional: true
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            # Redis opens its port before it has loaded its data, and refuses commands until then.
            exec: { command: [sh, -c, redis-cli ping | grep -qx PONG] }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 100m
              memory: 256Mi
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
        resources: { requests: { storage: "2Gi" } }
