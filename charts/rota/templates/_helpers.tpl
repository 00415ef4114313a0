{{/*
`helm upgrade --reuse-values` from an older chart brings none of the values that were added since. So every
template has to do without those.
*/}}

{{- define "rota.application" -}}
{{ .Values.nameOverride | default "rota" }}
{{- end -}}

{{/* The start of every object's name. It leaves room for a suffix, and for the hash in a StatefulSet's labels. */}}
{{- define "rota.name" -}}
{{- $application := include "rota.application" . -}}
{{- $usual := ternary .Release.Name (printf "%s-%s" .Release.Name $application) (contains $application .Release.Name) -}}
{{- $name := .Values.fullnameOverride | default $usual -}}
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
app.kubernetes.io/name: {{ include "rota.application" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* A version may have a "+", and any length. A label's value may not. */}}
{{- define "rota.labelValue" -}}
{{ regexReplaceAll "[._-]+$" (replace "+" "_" . | trunc 63) "" | quote }}
{{- end -}}

{{- define "rota.labels" -}}
{{- $root := first . -}}
{{ include "rota.selector" . }}
app.kubernetes.io/version: {{ include "rota.labelValue" $root.Chart.AppVersion }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ include "rota.labelValue" (printf "%s-%s" $root.Chart.Name $root.Chart.Version) }}
{{- with $root.Values.commonLabels }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* A pod's labels and annotations. Takes a list of the root and the component. */}}
{{- define "rota.podMetadata" -}}
{{- $values := (first .).Values -}}
{{- $labels := merge (dict) ($values.podLabels | default dict) (include "rota.labels" . | fromYaml) -}}
labels:
  {{- toYaml $labels | nindent 2 }}
{{- with (eq (last .) "node" | ternary $values (get $values (last .) | default dict)).podAnnotations }}
annotations: {{ toJson . }}
{{- end }}
{{- end -}}

{{/* Takes a list of the root, the component and a suffix for the name. */}}
{{- define "rota.metadata" -}}
name: {{ include "rota.name" (first .) }}{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "rota.labels" (initial .) | nindent 2 }}
{{- end -}}

{{/* What all pods have in common. */}}
{{- define "rota.pod" -}}
# Kubernetes would otherwise set variables that begin with ROTA_.
enableServiceLinks: false
{{- with .Values.podSecurityContext }}
securityContext: {{ toJson . }}
{{- else }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- end }}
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
{{- $tag := .Values.image.tag | default (replace "+" "_" .Chart.AppVersion) -}}
{{- $version := .Values.image.digest | empty | ternary (print ":" $tag) (print "@" .Values.image.digest) -}}
image: {{ print .Values.image.repository $version | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- with .Values.securityContext }}
securityContext: {{ toJson . }}
{{- else }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end }}
{{- end -}}

{{/* Takes a Secret's name. With the key named, the pod waits until the steward has written it. */}}
{{- define "rota.profileVolume" -}}
- name: profile
  secret:
    secretName: {{ quote . }}
    items: [{ key: client.toml, path: client.toml }]
{{- end -}}

{{/* The end of every container's variables. */}}
{{- define "rota.logging" -}}
- name: ROTA_LOG
  value: {{ .Values.log.level | quote }}
- name: ROTA_LOG_FORMAT
  value: {{ .Values.log.format | quote }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/*
Not empty if the gateway has its port for metrics and probes. Release 1's gateway would refuse the flag, and
`helm upgrade --reuse-values` from its chart brings no gateway.metrics.
*/}}
{{- define "rota.gatewayMetrics" -}}
{{- $old := regexMatch "^v?0\\.1($|[.-])" (toString .Values.image.tag) -}}
{{- if and .Values.gateway.enabled (dig "metrics" true .Values.gateway) (not $old) }}true{{ end -}}
{{- end -}}
