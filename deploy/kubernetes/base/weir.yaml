apiVersion: v1
kind: ServiceAccount
metadata:
  name: weir
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: weir
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: weir }
  template:
    metadata:
      labels: { app.kubernetes.io/name: weir }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      serviceAccountName: weir
      automountServiceAccountToken: false
      # Kubernetes would set variables that start with WEIR_ for the Services here.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: weir }
      containers:
        - name: weir
          image: weir:0.1.0
          command: [weir]
          args:
            - serve
            - --grpc-addr=0.0.0.0:8081
            - --http-addr=0.0.0.0:8080
            - --store=redis://weir-redis:6379
            - --log-format=json
            - --drain-delay=5s
          env:
            # Create this Secret to turn the admin API on.
            - name: WEIR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: weir-admin, key: token, optional: true }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { path: /healthcheck, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /livez, port: http }
            failureThreshold: 6
          # No CPU limit: throttling would add pauses longer than Envoy waits.
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: weir
spec:
  selector: { app.kubernetes.io/name: weir }
  ports:
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc }
    - { name: http, port: 8080, targetPort: http, appProtocol: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weir
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: weir }
