# Written by scripts/render-kustomization, from deploy/helm/weir/templates/crd.yaml.
---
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
                  description: The rules, and the actions that make Envoy send what they count. Weir
                    also reads each name in snake_case. `weir check` says whether a file is right.
                  nullable: true
                  properties:
                    descriptors:
                      description: A tree of rules, which a descriptor's entries walk in order.
                      items:
                        nullable: true
                        properties:
                          alwaysApply:
                            description: If true, the rule is counted whatever its weight.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          descriptors:
                            description: The rules for the next entry. They have the same fields as
                              this rule.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          key:
                            description: The key of the entry to match. It is required.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          limits:
                            description: In place of `rateLimit`, up to 16 limits. A request must fit
                              them all.
                            items:
                              nullable: true
                              properties:
                                algorithm:
                                  description: FIXED_WINDOW, which is the default, SLIDING_WINDOW or
                                    TOKEN_BUCKET.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                banFor:
                                  description: How long a counter goes on denying once it has denied
                                    a request, such as 1h.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                burst:
                                  description: The size of a token bucket. The default is `requestsPerUnit`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                countDenied:
                                  description: Whether this fixed window counts the requests that it
                                    denies.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                inFlight:
                                  description: In place of a rate, how many requests may run at once.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                leaseTimeout:
                                  description: The time after which a slot is free again, or a reservation
                                    is charged as it stands. The default is 5m.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                name:
                                  description: A name for the limit, which is reported to Envoy and
                                    in events.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                overdraft:
                                  description: If true, a cost above 1 is counted in full even when
                                    it does not fit.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                requestsPerUnit:
                                  description: How many requests each period allows. If it is omitted
                                    it is 0, which denies everything.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                reserve:
                                  description: How much of the budget each check (a cost of 0) holds
                                    until its real cost comes.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                shadowMode:
                                  description: If true, this limit is counted and reported, but never
                                    denies.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                unit:
                                  description: SECOND, MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                unitMultiplier:
                                  description: The length of the period, in units. The default is 1.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                unlimited:
                                  description: If true, the rule matches and counts nothing.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          rateLimit:
                            description: The limit for the requests that match this rule.
                            nullable: true
                            properties:
                              algorithm:
                                description: FIXED_WINDOW, which is the default, SLIDING_WINDOW or TOKEN_BUCKET.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              banFor:
                                description: How long a counter goes on denying once it has denied a
                                  request, such as 1h.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              burst:
                                description: The size of a token bucket. The default is `requestsPerUnit`.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              countDenied:
                                description: Whether this fixed window counts the requests that it denies.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              inFlight:
                                description: In place of a rate, how many requests may run at once.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              leaseTimeout:
                                description: The time after which a slot is free again, or a reservation
                                  is charged as it stands. The default is 5m.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              name:
                                description: A name for the limit, which is reported to Envoy and in
                                  events.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              overdraft:
                                description: If true, a cost above 1 is counted in full even when it
                                  does not fit.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              requestsPerUnit:
                                description: How many requests each period allows. If it is omitted
                                  it is 0, which denies everything.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              reserve:
                                description: How much of the budget each check (a cost of 0) holds until
                                  its real cost comes.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              unit:
                                description: SECOND, MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              unitMultiplier:
                                description: The length of the period, in units. The default is 1.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              unlimited:
                                description: If true, the rule matches and counts nothing.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                            x-kubernetes-preserve-unknown-fields: true
                          shadowMode:
                            description: If true, the rule is counted and reported, but never denies.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          shareThreshold:
                            description: If true, all values that the regex or the ranges match share
                              one counter.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          value:
                            description: The exact value to match, in quotes. Without it, each value
                              has a counter of its own.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          valueCidr:
                            description: In place of `value`, an IPv4 or IPv6 range, or a list of them.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          valueRegex:
                            description: In place of `value`, an RE2 regex that matches the whole value.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          weight:
                            description: Of the tree rules that a request matches, only those of the
                              highest weight are counted. The default is 0.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      x-kubernetes-preserve-unknown-fields: true
                    domain:
                      description: One more domain that reaches these rules, beside NAMESPACE.NAME.
                      nullable: true
                      x-kubernetes-preserve-unknown-fields: true
                    rateLimits:
                      description: What Envoy sends. Each list of actions makes one descriptor, with
                        an entry for each action.
                      items:
                        nullable: true
                        properties:
                          actions:
                            description: The actions whose entries `descriptors` match in order. Each
                              item has one field.
                            items:
                              nullable: true
                              properties:
                                cel:
                                  description: Sends the result of an expression, in agentgateway only.
                                    It takes `expression` and `key`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                destinationCluster:
                                  description: Sends the route's cluster as `destination_cluster`. Write
                                    it as `{}`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                genericKey:
                                  description: Sends a fixed value. It takes `descriptorValue` and `descriptorKey`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                headerValueMatch:
                                  description: Sends a fixed value if the headers match. It takes `descriptorValue`,
                                    `descriptorKey`, `headers` and `expectMatch`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                maskedRemoteAddress:
                                  description: Sends the client's range as `masked_remote_address`.
                                    It takes `v4PrefixMaskLen` and `v6PrefixMaskLen`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                metadata:
                                  description: Sends text from Envoy's metadata. It takes `descriptorKey`,
                                    `metadataKey`, `source`, `defaultValue` and `skipIfAbsent`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                queryParameterValueMatch:
                                  description: Sends a fixed value if the query matches. It takes `descriptorValue`,
                                    `descriptorKey`, `queryParameters` and `expectMatch`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                queryParameters:
                                  description: Sends a query parameter's value. It takes `queryParameterName`,
                                    `descriptorKey` and `skipIfAbsent`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                remoteAddress:
                                  description: Sends the client's address as `remote_address`. Write
                                    it as `{}`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                remoteAddressMatch:
                                  description: Sends a fixed value if the client's address matches.
                                    It takes `descriptorValue`, `descriptorKey` and `addressMatcher`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                requestHeaders:
                                  description: Sends a header's value. It takes `headerName`, `descriptorKey`
                                    and `skipIfAbsent`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                sourceCluster:
                                  description: Sends Envoy's own cluster as `source_cluster`. Write
                                    it as `{}`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          applyOnStreamDone:
                            description: If true, the descriptor is sent after the response, and so
                              cannot deny it.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          hitsAddend:
                            description: The cost of a request, as a `number` or a `format`. A cost
                              of 0 only checks the limit.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          limit:
                            description: A limit that overrides the rule's, given as `rateLimit` or
                              found by `dynamicMetadata`.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          setActions:
                            description: The actions whose entries `setDescriptors` match in any order.
                              Each item has one field.
                            items:
                              nullable: true
                              properties:
                                cel:
                                  description: Sends the result of an expression, in agentgateway only.
                                    It takes `expression` and `key`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                destinationCluster:
                                  description: Sends the route's cluster as `destination_cluster`. Write
                                    it as `{}`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                genericKey:
                                  description: Sends a fixed value. It takes `descriptorValue` and `descriptorKey`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                headerValueMatch:
                                  description: Sends a fixed value if the headers match. It takes `descriptorValue`,
                                    `descriptorKey`, `headers` and `expectMatch`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                maskedRemoteAddress:
                                  description: Sends the client's range as `masked_remote_address`.
                                    It takes `v4PrefixMaskLen` and `v6PrefixMaskLen`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                metadata:
                                  description: Sends text from Envoy's metadata. It takes `descriptorKey`,
                                    `metadataKey`, `source`, `defaultValue` and `skipIfAbsent`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                queryParameterValueMatch:
                                  description: Sends a fixed value if the query matches. It takes `descriptorValue`,
                                    `descriptorKey`, `queryParameters` and `expectMatch`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                queryParameters:
                                  description: Sends a query parameter's value. It takes `queryParameterName`,
                                    `descriptorKey` and `skipIfAbsent`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                remoteAddress:
                                  description: Sends the client's address as `remote_address`. Write
                                    it as `{}`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                remoteAddressMatch:
                                  description: Sends a fixed value if the client's address matches.
                                    It takes `descriptorValue`, `descriptorKey` and `addressMatcher`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                requestHeaders:
                                  description: Sends a header's value. It takes `headerName`, `descriptorKey`
                                    and `skipIfAbsent`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                sourceCluster:
                                  description: Sends Envoy's own cluster as `source_cluster`. Write
                                    it as `{}`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          type:
                            description: REQUEST, which is the default, or TOKEN if the cost is a language
                              model's tokens.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      x-kubernetes-preserve-unknown-fields: true
                    setDescriptors:
                      description: Rules that match the entries of `setActions` in any order. The first
                        rule that matches applies.
                      items:
                        nullable: true
                        properties:
                          alwaysApply:
                            description: If true, the rule applies even after an earlier rule has matched.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          limits:
                            description: In place of `rateLimit`, up to 16 limits. A request must fit
                              them all.
                            items:
                              nullable: true
                              properties:
                                algorithm:
                                  description: FIXED_WINDOW, which is the default, SLIDING_WINDOW or
                                    TOKEN_BUCKET.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                banFor:
                                  description: How long a counter goes on denying once it has denied
                                    a request, such as 1h.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                burst:
                                  description: The size of a token bucket. The default is `requestsPerUnit`.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                countDenied:
                                  description: Whether this fixed window counts the requests that it
                                    denies.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                inFlight:
                                  description: In place of a rate, how many requests may run at once.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                leaseTimeout:
                                  description: The time after which a slot is free again, or a reservation
                                    is charged as it stands. The default is 5m.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                name:
                                  description: A name for the limit, which is reported to Envoy and
                                    in events.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                overdraft:
                                  description: If true, a cost above 1 is counted in full even when
                                    it does not fit.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                requestsPerUnit:
                                  description: How many requests each period allows. If it is omitted
                                    it is 0, which denies everything.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                reserve:
                                  description: How much of the budget each check (a cost of 0) holds
                                    until its real cost comes.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                shadowMode:
                                  description: If true, this limit is counted and reported, but never
                                    denies.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                unit:
                                  description: SECOND, MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                unitMultiplier:
                                  description: The length of the period, in units. The default is 1.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                unlimited:
                                  description: If true, the rule matches and counts nothing.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          rateLimit:
                            description: The limit for the requests that match this rule.
                            nullable: true
                            properties:
                              algorithm:
                                description: FIXED_WINDOW, which is the default, SLIDING_WINDOW or TOKEN_BUCKET.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              banFor:
                                description: How long a counter goes on denying once it has denied a
                                  request, such as 1h.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              burst:
                                description: The size of a token bucket. The default is `requestsPerUnit`.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              countDenied:
                                description: Whether this fixed window counts the requests that it denies.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              inFlight:
                                description: In place of a rate, how many requests may run at once.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              leaseTimeout:
                                description: The time after which a slot is free again, or a reservation
                                  is charged as it stands. The default is 5m.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              name:
                                description: A name for the limit, which is reported to Envoy and in
                                  events.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              overdraft:
                                description: If true, a cost above 1 is counted in full even when it
                                  does not fit.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              requestsPerUnit:
                                description: How many requests each period allows. If it is omitted
                                  it is 0, which denies everything.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              reserve:
                                description: How much of the budget each check (a cost of 0) holds until
                                  its real cost comes.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              unit:
                                description: SECOND, MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              unitMultiplier:
                                description: The length of the period, in units. The default is 1.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                              unlimited:
                                description: If true, the rule matches and counts nothing.
                                nullable: true
                                x-kubernetes-preserve-unknown-fields: true
                            x-kubernetes-preserve-unknown-fields: true
                          shadowMode:
                            description: If true, the rule is counted and reported, but never denies.
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                          simpleDescriptors:
                            description: The entries that must all be present. A rule with none matches
                              every set.
                            items:
                              nullable: true
                              properties:
                                key:
                                  description: The key of the entry to match. It is required.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                shareThreshold:
                                  description: If true, all values that the regex or the ranges match
                                    share one counter.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                value:
                                  description: The exact value to match, in quotes. Without it, each
                                    value has a counter of its own.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                valueCidr:
                                  description: In place of `value`, an IPv4 or IPv6 range, or a list
                                    of them.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                                valueRegex:
                                  description: In place of `value`, an RE2 regex that matches the whole
                                    value.
                                  nullable: true
                                  x-kubernetes-preserve-unknown-fields: true
                              x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
            # Gloo writes here too: the generation as a string, and in some versions one status
            # for each of its namespaces, under `statuses`.
            status:
              description: What Weir made of the resource.
              type: object
              x-kubernetes-preserve-unknown-fields: true
              # Helm and Flux would take a resource that has no status yet for a healthy one.
              default: { observedGeneration: -1 }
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
