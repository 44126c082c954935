# Weir and Redis, with limits from RateLimitConfig resources in every namespace.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: weir-system
resources: [base, crd.yaml, rbac.yaml]
patches:
  - target: { kind: Deployment, name: weir }
    patch: |-
      - { op: add, path: /spec/template/spec/containers/0/args/-, value: --kubernetes }
      - { op: replace, path: /spec/template/spec/automountServiceAccountToken, value: true }
