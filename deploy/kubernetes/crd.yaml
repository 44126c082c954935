# Written by scripts/render-kustomization, from deploy/helm/weir/templates/crd.yaml.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ratelimitconfigs.ratelimit.solo.io
  # Deleting the CRD would delete every resource, and so every limit.
  annotations: { helm.sh/resource-policy: keep }
spec:
  group: ratelimit.solo.io
  scope: Namespaced
  names:
    kind: RateLimitConfig
    listKind: RateLimitConfigList
    plural: ratelimitconfigs
    singular: ratelimitconfig
    shortNames: [rlc]
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
        - { name: Message, type: string, jsonPath: .status.message }
      schema:
        openAPIV3Schema:
          type: object
          properties:
            # Weir checks the spec. A schema here would prune a misspelt field before Weir saw it.
            spec:
              type: object
              x-kubernetes-preserve-unknown-fields: true
            # Gloo writes here too: the generation as a string, and in some versions one status
            # for each of its namespaces, under `statuses`.
            status:
              type: object
              x-kubernetes-preserve-unknown-fields: true
              properties:
                state: { type: string }
                message: { type: string }
                observedGeneration: { x-kubernetes-int-or-string: true }
