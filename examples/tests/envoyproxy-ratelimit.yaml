apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: a-campaign-replaces-the-default }
steps:
  - descriptors: [sender=ann]
    times: 31
    expect: { allowed: 30, rule: default }
  - descriptors: [sender=ann, campaign=spring]
    times: 100
    expect: { allowed: 100, rule: campaign }
