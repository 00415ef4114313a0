{{- $name := include "rota.name" . }}
{{- $online := eq .Values.authority "online" -}}
# For `helm test`. It stays afterwards, for its log.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test
  namespace: {{ .Release.Namespace | quote }}
  {{- include "rota.podMetadata" (list . "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
spec:
  {{- include "rota.pod" . | nindent 2 }}
  automountServiceAccountToken: false
  restartPolicy: Never
  containers:
    - name: test
      {{- include "rota.container" . | nindent 6 }}
      {{- if $online }}
      args: [kv, put, --keyspace=helm-test, --ttl=1m, --profile=/etc/rota/client.toml, --timeout=1m, key, value]
      {{- else }}
      # Kubernetes has no profile, and the committee answers this without one.
      args: [cluster, pin, --genesis=/etc/rota/genesis.toml, --out=-, --timeout=1m]
      {{- end }}
      env:
        {{- include "rota.logging" . | nindent 8 }}
      resources: {{ toJson .Values.toolbox.resources }}
      volumeMounts:
        - { name: {{ ternary "profile" "enrolment" $online }}, mountPath: /etc/rota, readOnly: true }
  volumes:
    {{- if $online }}
    - { name: profile, secret: { secretName: {{ $name }}-admin } }
    {{- else }}
    - { name: enrolment, configMap: { name: {{ $name }}-enrolment, optional: true } }
    {{- end }}
