{{- with .Values.limits.files -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "weir.name" $ }}-limits
  namespace: {{ quote $.Release.Namespace }}
data:
  {{- /* Quoted, to keep every space. Helm deletes the words below from whatever it renders. */}}
  {{- range $file, $text := . }}
  {{ quote $file }}: {{ quote $text | replace "<no value>" `\x3cno value>` }}
  {{- end }}
{{- end }}
