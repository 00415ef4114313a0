{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "rota.metadata" (list . "node" "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "rota.selector" (list . "node") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        {{- range list "node" "steward" "toolbox" "gateway" "backup" "test" }}
        - podSelector:
            matchLabels:
              {{- include "rota.selector" (list $ .) | nindent 14 }}
        {{- end }}
      ports:
        - { port: quic, protocol: UDP }
        - { port: http, protocol: TCP }
    {{- with .Values.networkPolicy.clients }}
    - from: {{ toJson . }}
      ports:
        - { port: quic, protocol: UDP }
    {{- end }}
    {{- with .Values.networkPolicy.observers }}
    - from: {{ toJson . }}
      ports:
        - { port: http, protocol: TCP }
    {{- end }}
{{- end }}
