{{/* It leaves room for a suffix, and for the hash in a StatefulSet's labels. */}}
{{- define "rota.name" -}}
{{- $name := ternary .Release.Name (printf "%s-rota" .Release.Name) (contains "rota" .Release.Name) -}}
{{- if or (gt (len $name) 52) (not (regexMatch "^[a-z][a-z0-9-]*$" $name)) -}}
{{- fail (printf "%s is part of each node's DNS name: it must start with a letter, have no dot, and have at most 52 characters" $name) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "rota.domain" -}}
{{ include "rota.name" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end -}}

{{/* Takes a list of the root and the component. */}}
{{- define "rota.selector" -}}
app.kubernetes.io/name: rota
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "rota.labels" -}}
{{- $root := first . -}}
{{ include "rota.selector" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ $root.Chart.Name }}-{{ $root.Chart.Version }}
{{- end -}}

{{/* Takes a list of the root, the component and a suffix for the name. */}}
{{- define "rota.metadata" -}}
name: {{ include "rota.name" (first .) }}{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "rota.labels" (initial .) | nindent 2 }}
{{- end -}}

{{/* What the nodes' pods and the steward's have in common. */}}
{{- define "rota.pod" -}}
# Kubernetes would otherwise set variables that begin with ROTA_.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Or each start would open the node's secrets to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- with .Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- with .Values.nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .Values.tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- with .Values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- end -}}

{{- define "rota.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}

{{- define "rota.logging" -}}
- name: ROTA_LOG
  value: {{ .Values.log.level | quote }}
- name: ROTA_LOG_FORMAT
  value: {{ .Values.log.format | quote }}
{{- end -}}

{{/*
Not empty if the gateway has its port for metrics and probes. Release 1's gateway would refuse the flag, and
`helm upgrade --reuse-values` from its chart brings no gateway.metrics.
*/}}
{{- define "rota.gatewayMetrics" -}}
{{- $old := regexMatch "^v?0\\.1($|[.-])" (toString .Values.image.tag) -}}
{{- if and .Values.gateway.enabled (dig "metrics" true .Values.gateway) (not $old) }}true{{ end -}}
{{- end -}}
