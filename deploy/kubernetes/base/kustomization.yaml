# What both variants share. By itself it has no source of limits.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: weir-system
resources: [namespace.yaml, weir.yaml, redis.yaml, network-policy.yaml]
