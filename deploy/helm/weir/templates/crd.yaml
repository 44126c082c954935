{{- if and .Values.crd.install .Values.limits.resources.enabled -}}
{{- if include "weir.ownsCrd" . -}}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ratelimitconfigs.ratelimit.solo.io
  # Deleting the CRD would delete every resource, and so every limit.
  annotations: { helm.sh/resource-policy: keep }
  labels: { weir/keep: "true" }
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
        - { name: Domain, type: string, jsonPath: .status.domain, priority: 1 }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
        - { name: Message, type: string, jsonPath: .status.message }
      schema:
        openAPIV3Schema:
          description: Rate limits that Weir enforces for Envoy.
          type: object
          properties:
            # Weir checks the spec. A stricter schema would prune a misspelt field before Weir saw it.
            spec:
              description: The limits, which are all under `raw`.
              type: object
              x-kubernetes-preserve-unknown-fields: true
              properties:
                raw:
                  {{- (.Files.Get "resource-fields.yaml" | fromYaml).raw | include "weir.openSchema" | fromJson | toYaml | nindent 18 }}
            # Gloo writes here too: the generation as a string, and in some versions one status
            # for each of its namespaces, under `statuses`.
            status:
              description: What Weir made of the resource.
              type: object
              x-kubernetes-preserve-unknown-fields: true
              {{- if .Values.limits.resources.writeStatus }}
              # Helm and Flux would take a resource that has no status yet for a healthy one.
              default: { observedGeneration: -1 }
              {{- end }}
              properties:
                state:
                  description: ACCEPTED, REJECTED or IGNORED.
                  type: string
                message:
                  description: Why the resource is not accepted, or any warnings about it.
                  type: string
                observedGeneration:
                  description: The generation that this status is about. It is -1 until Weir has seen the resource.
                  x-kubernetes-int-or-string: true
                domain:
                  description: The annotation weir/domain that this status is about, if there is one.
                  x-kubernetes-preserve-unknown-fields: true
                selector:
                  description: The label selector of the Weir that wrote this status.
                  x-kubernetes-preserve-unknown-fields: true
                conditions:
                  description: Ready is True when this generation is in force, and Stalled is True when it is rejected or ignored.
                  x-kubernetes-preserve-unknown-fields: true
{{- end }}
{{- end }}
