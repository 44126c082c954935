# Weir and Redis, with limits from a ConfigMap. It needs no CRD and no rights in the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: weir-system
resources: [../base]
configMapGenerator:
  - name: weir-limits
    files: [limits.yaml]
    # Weir reloads the mounted files, so a change needs no new pods.
    options: { disableNameSuffixHash: true }
patches:
  - target: { kind: Deployment, name: weir }
    patch: |-
      - { op: add, path: /spec/template/spec/containers/0/args/-, value: --config=/etc/weir }
      - { op: add, path: /spec/template/spec/containers/0/volumeMounts, value: [{ name: limits, mountPath: /etc/weir, readOnly: true }] }
      - { op: add, path: /spec/template/spec/volumes, value: [{ name: limits, configMap: { name: weir-limits } }] }
