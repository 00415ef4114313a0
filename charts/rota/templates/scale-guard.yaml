{{- if .Values.scaleGuard }}
{{- $name := include "rota.name" . }}
{{- /* These two are in no namespace. Helm changes the StatefulSet itself and not its scale, and has a check of its own. */}}
{{- $policy := printf "%s.%s.rota-scale" $name .Release.Namespace }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $policy }}
  labels:
    {{- include "rota.labels" (list . "node") | nindent 4 }}
spec:
  matchConstraints:
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ quote .Release.Namespace }}
    resourceRules:
      - apiGroups: [apps]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [statefulsets/scale]
        resourceNames: [{{ $name }}]
  variables:
    - { name: new, expression: "object.spec.?replicas.orValue(0)" }
    - { name: old, expression: "oldObject.spec.?replicas.orValue(0)" }
  validations:
    - expression: variables.new == 0 || (variables.new >= variables.old && variables.new >= {{ int .Values.replicas }})
      message: Revoke the last pods, wait until `rota status` no longer lists them, and then lower replicas with `helm upgrade`
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $policy }}
  labels:
    {{- include "rota.labels" (list . "node") | nindent 4 }}
spec:
  policyName: {{ $policy }}
  validationActions: [Deny]
{{- end }}
