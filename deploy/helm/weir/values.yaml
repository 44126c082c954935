image:
  repository: weir
  # The chart's appVersion, if empty.
  tag: ""
  pullSecrets: []

replicas: 2

# Where the limits come from. One source at least must be on.
limits:
  # RateLimitConfig resources.
  resources:
    enabled: true
    # Every namespace, if empty. Otherwise Weir gets rights in these alone.
    namespaces: []
    selector: ""
    # Turn this off where Gloo writes the statuses.
    writeStatus: true
  # A file's name, and its text as one string, since Helm would rewrite a number such as 1.10.
  files: {}
  # In place of `files`, the name of your own ConfigMap of such files.
  configMap: ""
  # The HOST:PORT of an ADS server.
  xds: ""

crd:
  # Turn this off where Gloo or another release owns it. It stays when the release is removed.
  install: true

store:
  # A Redis URL with no password, or `memory`. If empty, the chart runs one Redis.
  url: ""
  username: ""
  # A Secret, and its keys that hold the passwords. Leave a key empty if there is no such password.
  secret: ""
  passwordKey: password
  sentinelPasswordKey: ""
  tls:
    # A Secret with the `ca.crt` to trust.
    secret: ""
    # Show Redis that Secret's `tls.crt` and `tls.key`.
    clientCertificate: false

# The chart's own Redis.
redis:
  image: redis:7-alpine
  maxMemory: 512mb
  storage: 2Gi
  storageClass: ""
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }

# Each Secret holds `tls.crt` and `tls.key`.
tls:
  grpc:
    secret: ""
    # Require a client certificate from that Secret's `ca.crt`, with one of these names if any.
    verifyClients: false
    clientNames: []
  http:
    secret: ""

admin:
  # The Secret with the admin API's token. If empty, `NAME-admin` is used where it exists.
  secret: ""
  key: token

networkPolicy:
  enabled: true
  # Who may reach the gRPC port, and the metrics port. The label weir/client=true opens every port.
  gatewayNamespaces: [gloo-system, istio-system, istio-ingress, projectcontour]
  monitoringNamespace: monitoring

serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s

disruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # A percentage of the requested CPU.
  targetCpu: 70

# No CPU limit: throttling would add pauses longer than Envoy waits.
# The memory limit fits the default --max-counters. Raise them together.
resources:
  requests: { cpu: 250m, memory: 128Mi }
  limits: { memory: 512Mi }

# More flags of `weir serve`, such as --on-store-error=local.
extraArgs: []
extraEnv: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
