groups:
  - name: weir
    rules:
      - alert: WeirAbsent
        expr: absent(weir_accepted_documents)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No Weir is being scraped. Unless Envoy has failure_mode_deny, nothing may be limited.
      - alert: WeirRefusingCalls
        expr: sum by (reason) (rate(weir_refused_calls_total[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Calls are refused ({{ $labels.reason }}), so their requests are not limited. The log names the cure.
      - alert: WeirSheddingCalls
        expr: sum(rate(weir_shed_calls_total[5m])) / sum(rate(ratelimit_service_total_requests[5m])) > 0.01
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: More calls come than Weir can decide, so some requests are not limited. Add replicas or cores.
      - alert: WeirStoreNearlyFull
        expr: max by (node) (weir_store_memory_used_bytes / weir_store_memory_max_bytes) > 0.9
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Redis {{ $labels.node }} is nearly full. The log names the rule that makes the most new counters.
      - alert: WeirLosingAuditLines
        expr: sum(increase(weir_log_dropped_total{kind="audit"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Audit lines are being lost, because nothing reads Weir's standard error.
      - alert: WeirStateNotSaved
        expr: sum(rate(weir_state_file_failed_saves_total[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The state file cannot be written, so a restart would lose recent changes.
      - alert: WeirStoreDown
        expr: max by (node) (weir_store_breaker_open) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Redis {{ $labels.node }} is failing, so its keys get the --on-store-error answer.
      - alert: WeirStoreErrors
        expr: sum(rate(weir_store_errors_total[5m])) / sum(rate(ratelimit_service_total_requests[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: More than 1% of calls get the fallback answer.
      - alert: WeirSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(ratelimit_service_response_time_seconds_bucket[5m]))) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The slowest 1% of decisions take over half of Envoy's default timeout.
      - alert: WeirConfigRejected
        expr: max(weir_rejected_documents) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A config document is rejected. Its last good version, if it has one, stays in force.
      - alert: WeirUnknownDomain
        expr: sum(rate(weir_unknown_domain_total[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Envoy asks about a domain that has no rules. The log names it.
      - alert: WeirEvictingCounters
        expr: sum(rate(weir_evicted_counters_total[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Live counters are being dropped to stay under --max-counters.
      - alert: WeirDroppingEvents
        expr: sum by (sink) (rate(weir_events_dropped_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Events are not reaching the sink {{ $labels.sink }}.
      - alert: WeirDroppingCosts
        expr: sum(rate(weir_dropped_costs_total[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A token or byte budget may never run out, for want of overdraft. The log names the rule.
      - alert: WeirBudgetNeverCharged
        expr: sum(rate(weir_uncharged_checks_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A budget is checked and never charged, so it never runs out. The log names the rule.
      - alert: WeirLeasesExpiring
        expr: sum(rate(weir_leases_expired_total[15m])) / sum(rate(weir_leases_taken_total[15m])) > 0.05
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: Leases expire and are not ended, so slots stay taken and whole reservations are charged. The log names the rule.
      - alert: WeirConfigStale
        expr: min by (source) (weir_source_connected) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The config source {{ $labels.source }} is not heard, so changes are not in force.
      - alert: WeirDroppingDecisionLog
        expr: sum by (reason) (rate(weir_decision_log_dropped_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Lines of the decision log are being lost ({{ $labels.reason }}).
