{{- $clients := include "rota.clients" . | fromJson }}
{{- if eq .Values.authority "online" }}
{{- $name := include "rota.name" . }}
{{- $follows := include "rota.isFollowed" . }}
{{- $kept := dict "-authority" "Secret" "-admin" "Secret" "-enrolment" "ConfigMap" }}
{{- range $client, $_ := $clients }}
{{- $_ := set $kept (print "-client-" $client) "Secret" }}
{{- end }}
{{- /* The steward fills these. They outlive the release, as the volumes do. */}}
{{- range $suffix, $kind := $kept }}
apiVersion: v1
kind: {{ $kind }}
metadata:
  {{- include "rota.metadata" (list $ "steward" $suffix) | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
---
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "rota.metadata" (list . "steward" "-steward") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames:
      - {{ $name }}-authority
      - {{ $name }}-admin
      {{- range $clients }}
      - {{ .secret }}
      {{- end }}
    verbs: [get, patch]
  - { apiGroups: [""], resources: [configmaps], resourceNames: [{{ $name }}-enrolment], verbs: [get, patch] }
  {{- if $follows }}
  - { apiGroups: [apps], resources: [statefulsets], resourceNames: [{{ $name }}], verbs: [get] }
  # To set back a size that would cost a quorum.
  - { apiGroups: [apps], resources: [statefulsets/scale], resourceNames: [{{ $name }}], verbs: [patch] }
  # These two cannot be limited by name.
  - { apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "rota.metadata" (list . "node" "-node") | nindent 2 }}
# A node may be taken over, so it writes nothing and reads nothing secret.
rules:
  - { apiGroups: [""], resources: [configmaps], resourceNames: [{{ $name }}-enrolment], verbs: [get] }
  - { apiGroups: [apps], resources: [statefulsets/scale], resourceNames: [{{ $name }}], verbs: [get] }
  - { apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list] }
  {{- end }}
{{- range $component := $follows | empty | ternary (list "steward") (list "steward" "node") }}
{{- $metadata := include "rota.metadata" (list $ $component (print "-" $component)) }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}-{{ $component }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}-{{ $component }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
{{- end }}
