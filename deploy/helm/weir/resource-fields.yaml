# What `kubectl explain rlc.spec` shows. Each field is its description, or has a `description`
# with the `fields` of an object or the `items` of a list. templates/crd.yaml makes the schema.
raw:
  description: The rules, and the actions that make Envoy send what they count. Weir also reads each name in snake_case. `weir check` says whether a file is right.
  fields:
    domain: One more domain that reaches these rules, beside NAMESPACE.NAME.
    descriptors:
      description: A tree of rules, which a descriptor's entries walk in order.
      items:
        <<: &entry
          key: The key of the entry to match. It is required.
          value: The exact value to match, in quotes. Without it, each value has a counter of its own.
          valueRegex: In place of `value`, an RE2 regex that matches the whole value.
          valueCidr: In place of `value`, an IPv4 or IPv6 range, or a list of them.
          shareThreshold: If true, all values that the regex or the ranges match share one counter.
        rateLimit: &rateLimit
          description: The limit for the requests that match this rule.
          fields: &limit
            requestsPerUnit: How many requests each period allows. If it is omitted it is 0, which denies everything.
            unit: SECOND, MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.
            unitMultiplier: The length of the period, in units. The default is 1.
            algorithm: FIXED_WINDOW, which is the default, SLIDING_WINDOW or TOKEN_BUCKET.
            burst: The size of a token bucket. The default is `requestsPerUnit`.
            name: A name for the limit, which is reported to Envoy and in events.
            unlimited: If true, the rule matches and counts nothing.
            overdraft: If true, a cost above 1 is counted in full even when it does not fit.
            countDenied: Whether this fixed window counts the requests that it denies.
            inFlight: In place of a rate, how many requests may run at once.
            reserve: How much of the budget each check (a cost of 0) holds until its real cost comes.
            leaseTimeout: The time after which a slot is free again, or a reservation is charged as it stands. The default is 5m.
            banFor: How long a counter goes on denying once it has denied a request, such as 1h.
        limits: &limits
          description: In place of `rateLimit`, up to 16 limits. A request must fit them all.
          items:
            <<: *limit
            shadowMode: If true, this limit is counted and reported, but never denies.
        descriptors: The rules for the next entry. They have the same fields as this rule.
        weight: Of the tree rules that a request matches, only those of the highest weight are counted. The default is 0.
        alwaysApply: If true, the rule is counted whatever its weight.
        shadowMode: &shadowMode If true, the rule is counted and reported, but never denies.
    setDescriptors:
      description: Rules that match the entries of `setActions` in any order. The first rule that matches applies.
      items:
        simpleDescriptors:
          description: The entries that must all be present. A rule with none matches every set.
          items: *entry
        rateLimit: *rateLimit
        limits: *limits
        alwaysApply: If true, the rule applies even after an earlier rule has matched.
        shadowMode: *shadowMode
    rateLimits:
      description: What Envoy sends. Each list of actions makes one descriptor, with an entry for each action.
      items:
        actions:
          description: The actions whose entries `descriptors` match in order. Each item has one field.
          items: &action
            remoteAddress: Sends the client's address as `remote_address`. Write it as `{}`.
            maskedRemoteAddress: Sends the client's range as `masked_remote_address`. It takes `v4PrefixMaskLen` and `v6PrefixMaskLen`.
            sourceCluster: Sends Envoy's own cluster as `source_cluster`. Write it as `{}`.
            destinationCluster: Sends the route's cluster as `destination_cluster`. Write it as `{}`.
            requestHeaders: Sends a header's value. It takes `headerName`, `descriptorKey` and `skipIfAbsent`.
            queryParameters: Sends a query parameter's value. It takes `queryParameterName`, `descriptorKey` and `skipIfAbsent`.
            genericKey: Sends a fixed value. It takes `descriptorValue` and `descriptorKey`.
            headerValueMatch: Sends a fixed value if the headers match. It takes `descriptorValue`, `descriptorKey`, `headers` and `expectMatch`.
            queryParameterValueMatch: Sends a fixed value if the query matches. It takes `descriptorValue`, `descriptorKey`, `queryParameters` and `expectMatch`.
            remoteAddressMatch: Sends a fixed value if the client's address matches. It takes `descriptorValue`, `descriptorKey` and `addressMatcher`.
            metadata: Sends text from Envoy's metadata. It takes `descriptorKey`, `metadataKey`, `source`, `defaultValue` and `skipIfAbsent`.
            cel: Sends the result of an expression, in agentgateway only. It takes `expression` and `key`.
        setActions:
          description: The actions whose entries `setDescriptors` match in any order. Each item has one field.
          items: *action
        limit: A limit that overrides the rule's, given as `rateLimit` or found by `dynamicMetadata`.
        hitsAddend: The cost of a request, as a `number` or a `format`. A cost of 0 only checks the limit.
        applyOnStreamDone: If true, the descriptor is sent after the response, and so cannot deny it.
        type: REQUEST, which is the default, or TOKEN if the cost is a language model's tokens.
