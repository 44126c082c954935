# Written by scripts/render-kustomization, from deploy/helm/weir/templates/weir.yaml.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weir
spec:
  maxUnavailable: 1
  # Or replicas that are all unready would block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: weir }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: weir
---
apiVersion: v1
kind: Service
metadata:
  name: weir
  labels: { app.kubernetes.io/name: weir }
spec:
  ipFamilyPolicy: PreferDualStack
  selector: { app.kubernetes.io/name: weir }
  ports:
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc }
    - { name: http, port: 8080, targetPort: http, appProtocol: http }
    - { name: metrics, port: 9090, targetPort: metrics, appProtocol: http }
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
      annotations:
        prometheus.io/port: "9090"
        prometheus.io/scrape: "true"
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
          image: "weir:0.2.0"
          command: [weir]
          args:
            - serve
            - --grpc-addr=[::]:8081
            - --http-addr=[::]:8080
            - --metrics-addr=[::]:9090
            - "--store=redis://weir-redis:6379"
            - --log-format=json
            - --drain-delay=5s
          env:
            # This Secret turns the admin API on.
            - name: WEIR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef:
                  name: "weir-admin"
                  key: "token"
                  optional: true
            - name: WEIR_STORE_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: "weir-redis"
                  key: "password"
                  optional: true
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 9090 }
          readinessProbe:
            httpGet: { path: /healthcheck, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /livez, port: http }
            failureThreshold: 6
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 250m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
