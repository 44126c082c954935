//! Quota groups, on which Envoy AI Gateway builds its tenant quotas.
