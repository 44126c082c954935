# Limits each address, and each user of /api, through Contour. Adapt the HTTPProxy, and apply this file.
# Then add these lines to `contour.yaml` in the ConfigMap projectcontour/contour, and restart Contour:
#
#   rateLimitService:
#     extensionService: weir-system/weir
#     domain: contour
#     failOpen: true
apiVersion: projectcontour.io/v1alpha1
kind: ExtensionService
metadata:
  name: weir
  # Contour looks for the Service in this namespace only.
  namespace: weir-system
spec:
  # The default, h2, means TLS.
  protocol: h2c
  services: [{ name: weir, port: 8081 }]
  timeoutPolicy: { response: 100ms }
---
# The rules, which Weir reads.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: shop
  namespace: default
  annotations: { weir/domain: contour }
spec:
  raw:
    descriptors:
      - key: remote_address
        rateLimit: { requestsPerUnit: 600, unit: MINUTE }
      - key: generic_key
        value: api
        descriptors:
          - key: user_id
            rateLimit: { requestsPerUnit: 100, unit: MINUTE }
---
# What Envoy sends.
apiVersion: projectcontour.io/v1
kind: HTTPProxy
metadata:
  name: shop
  namespace: default
spec:
  virtualhost:
    fqdn: shop.example
    rateLimitPolicy:
      global:
        descriptors:
          - entries: [{ remoteAddress: {} }]
  routes:
    - conditions: [{ prefix: / }]
      services: [{ name: shop, port: 80 }]
    - conditions: [{ prefix: /api }]
      services: [{ name: shop, port: 80 }]
      rateLimitPolicy:
        global:
          # A route's descriptors replace the host's, so the first one is repeated here.
          descriptors:
            - entries: [{ remoteAddress: {} }]
            - entries:
                - genericKey: { value: api }
                - requestHeader: { headerName: x-user, descriptorKey: user_id }
