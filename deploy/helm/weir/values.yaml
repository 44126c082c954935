# The name of the objects, in place of the release's. A new name gives Redis a new, empty disk.
fullnameOverride: ""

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
  # A CRD that Gloo or another release made is left alone. It stays when the release is removed.
  install: true
  # With `install`, let the roles view, edit and admin cover RateLimitConfig resources.
  aggregateRoles: true

# The API server asks Weir before it stores a resource, so that `kubectl apply` fails on a bad one.
webhook:
  enabled: false
  # A Secret with `tls.crt` and `tls.key` for NAME.NAMESPACE.svc. If empty, the chart makes one.
  secret: ""
  # The CA of that Secret in PEM, or annotations such as cert-manager.io/inject-ca-from.
  caBundle: ""
  annotations: {}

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
  # The cluster's default, if empty.
  storageClass: ""
  # Your own Secret with its password. Set it under Argo CD, which would make a new one at each render.
  secret: ""
  passwordKey: password
  # If this is off and `secret` is empty, Redis has a password only where `NAME-redis` exists.
  generatePassword: true
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }
  # The names of Secrets. If empty, those of `image.pullSecrets`.
  imagePullSecrets: []
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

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

# Whether the pods name their user and group. `auto` leaves that to OpenShift, where it is found.
# Set it to false only where the cluster assigns the ids, since Redis may not run as root.
fixedUserIds: auto

# More flags of `weir serve`, such as --on-store-error=local.
extraArgs: []
extraEnv: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
