# envoyproxy/ratelimit's format. It has no actions: your Envoy config says what is sent.
domain: messaging
descriptors:
  - key: sender
    rate_limit:
      name: default
      unit: minute
      requests_per_unit: 30
  # A campaign's limit takes the place of its sender's.
  - key: campaign
    rate_limit:
      replaces:
        - name: default
      unit: hour
      requests_per_unit: 5000
  # In this format `*` is a wildcard. All premium numbers share one counter.
  - key: recipient
    value: "+1900*"
    share_threshold: true
    rate_limit:
      unit: day
      requests_per_unit: 100
