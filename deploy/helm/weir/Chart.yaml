apiVersion: v2
name: weir
description: An exact, fast global rate limit server for Envoy
version: 0.1.0
appVersion: 0.1.0
# The first whose disruption budgets let an unready pod go.
kubeVersion: ">=1.27.0-0"
