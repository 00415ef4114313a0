{{- define "rota.monitoring" -}}
{{- $metadata := include "rota.metadata" (list (first .) "monitoring" (last .)) | fromYaml -}}
{{- $_ := mergeOverwrite $metadata.labels (first .).Values.monitoring.labels -}}
{{- if eq (last .) "-dashboard" }}{{ $_ := set $metadata.labels "grafana_dashboard" ($metadata.labels.grafana_dashboard | default "1") }}{{ end -}}
{{ toYaml $metadata }}
{{- end }}
{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "rota.monitoring" (list . "") | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "rota.selector" (list . "node") | nindent 6 }}
  endpoints:
    - port: http
      interval: {{ .Values.monitoring.interval }}
      # A pod keeps its name, and not its IP address.
      relabelings:
        - { action: replace, sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance }
{{- if include "rota.gatewayMetrics" . }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "rota.monitoring" (list . "-gateway") | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "rota.selector" (list . "gateway") | nindent 6 }}
  endpoints:
    - port: metrics
      interval: {{ .Values.monitoring.interval }}
      relabelings:
        - { action: replace, sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance }
{{- end }}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "rota.monitoring" (list . "") | nindent 2 }}
spec:
  {{- $ours := printf "job=%q, namespace=%q" (include "rota.name" .) .Release.Namespace }}
  {{- $gateways := printf "job=\"%s-gateway\", namespace=%q" (include "rota.name" .) .Release.Namespace }}
  {{- .Files.Get "files/alerts.yaml" | replace "job=\"rota-gateway\"" $gateways | replace "job=\"rota\"" $ours | trim | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "rota.monitoring" (list . "-dashboard") | nindent 2 }}
data:
  rota.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
