apiVersion: v2
name: weir
description: An exact, fast global rate limit server for Envoy
version: 0.2.0
appVersion: 0.2.0
# The first whose disruption budgets let an unready pod go.
kubeVersion: ">=1.27.0-0"
