# Every kind of action. The `log` and `request` targets run their requests through it too.
kind: RateLimitConfig
metadata: { name: actions, namespace: shop }
spec:
  raw:
    descriptors:
      - { key: path, value: "/a/*", rateLimit: { requestsPerUnit: 1, unit: HOUR } }
      - { key: remote_address, valueCidr: [192.0.2.0/24], rateLimit: { requestsPerUnit: 1, unit: DAY } }
      - { key: token, rateLimit: { requestsPerUnit: 1, unit: MINUTE } }
    rateLimits:
      - actions: [requestHeaders: { headerName: ":path", descriptorKey: path }]
        hitsAddend: { format: "%REQ(x-cost)%" }
      - actions: [requestHeaders: { headerName: authorization, descriptorKey: token }]
      - actions: [remoteAddress: {}]
        limit: { dynamicMetadata: { metadataKey: { key: n, path: [key: limit] } } }
      - actions: [maskedRemoteAddress: { v4PrefixMaskLen: 24 }, queryParameters: { queryParameterName: q, descriptorKey: q }]
        hitsAddend: { format: "%RESP(x-cost)%" }
        applyOnStreamDone: true
      - actions: [sourceCluster: {}, destinationCluster: {}, genericKey: { descriptorValue: a }]
      - actions: [metadata: { descriptorKey: m, metadataKey: { key: n, path: [key: k] } }]
      - setActions:
          - requestHeaders: { headerName: x-user, descriptorKey: user }
          - headerValueMatch:
              descriptorValue: a
              headers:
                - { name: ":authority", stringMatch: { suffix: shop, ignoreCase: true } }
                - { name: user-agent, regexMatch: "[a-z]+/\\d.*" }
                - { name: referer, containsMatch: a, invertMatch: true }
                - { name: x-request-id, rangeMatch: { start: 1, end: 9 } }
                - { name: authorization, exactMatch: a }
