# Written by scripts/render-kustomization, from deploy/helm/weir/templates/rbac.yaml.
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: weir
rules:
  - apiGroups: [ratelimit.solo.io]
    resources: [ratelimitconfigs]
    verbs: [list, watch]
  - apiGroups: [ratelimit.solo.io]
    resources: [ratelimitconfigs/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: weir-view
  labels: { rbac.authorization.k8s.io/aggregate-to-view: "true" }
rules:
  - apiGroups: [ratelimit.solo.io]
    resources: [ratelimitconfigs]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: weir-edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [ratelimit.solo.io]
    resources: [ratelimitconfigs]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: weir
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: weir }
subjects:
  - { kind: ServiceAccount, name: weir, namespace: "weir-system" }
