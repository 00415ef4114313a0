apiVersion: v1
kind: Service
metadata:
  {{- include "rota.metadata" (list . "node" "") | nindent 2 }}
spec:
  clusterIP: None
  # The pods have to find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "rota.selector" (list . "node") | nindent 4 }}
  ports:
    - { name: quic, port: 7001, targetPort: quic, protocol: UDP }
    - { name: http, port: 8080, targetPort: http, protocol: TCP }
