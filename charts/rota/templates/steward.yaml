{{- if and (eq .Values.authority "online") .Values.replicas }}
{{- $name := include "rota.name" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "rota.metadata" (list . "steward" "-steward") | nindent 2 }}
spec:
  replicas: 1
  # Two with different lists of nodes would undo each other's work.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "rota.selector" (list . "steward") | nindent 6 }}
  template:
    metadata:
      {{- include "rota.podMetadata" (list . "steward") | nindent 6 }}
    spec:
      {{- include "rota.pod" . | nindent 6 }}
      serviceAccountName: {{ $name }}-steward
      containers:
        - name: steward
          {{- include "rota.container" . | nindent 10 }}
          args:
            - steward
            - --authority=secret:{{ $name }}-authority
            - --enrolment=configmap:{{ $name }}-enrolment
            - --admin=secret:{{ $name }}-admin
            - --http-port=8080
            {{- range until (int .Values.replicas) }}
            - --{{ lt . (sub $.Values.replicas $.Values.retiring) | ternary "node" "retire" }}={{ $name }}-{{ . }}.{{ include "rota.domain" $ }}:7001
            {{- end }}
            {{- range $setting, $value := .Values.settings }}
            - --set={{ $setting }}={{ kindIs "string" $value | ternary $value (int $value) }}
            {{- end }}
          env:
            # For `kubectl exec`.
            - name: ROTA_PROFILE
              value: /etc/rota/client.toml
            {{- include "rota.logging" . | nindent 12 }}
          resources: {{ toJson .Values.steward.resources }}
          volumeMounts:
            - { name: admin, mountPath: /etc/rota, readOnly: true }
      volumes:
        - name: admin
          secret:
            secretName: {{ $name }}-admin
{{- end }}
