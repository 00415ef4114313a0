{{- if eq .Values.authority "online" }}
{{- $name := include "rota.name" . }}
{{- /* The steward fills these three. They outlive the release, as the volumes do. */}}
{{- range $suffix, $kind := dict "-authority" "Secret" "-admin" "Secret" "-enrolment" "ConfigMap" }}
apiVersion: v1
kind: {{ $kind }}
metadata:
  {{- include "rota.metadata" (list $ "steward" $suffix) | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
---
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "rota.metadata" (list . "steward" "-steward") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "rota.metadata" (list . "steward" "-steward") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $name }}-authority, {{ $name }}-admin]
    verbs: [get, patch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}-enrolment]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "rota.metadata" (list . "steward" "-steward") | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}-steward
subjects:
  - kind: ServiceAccount
    name: {{ $name }}-steward
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
