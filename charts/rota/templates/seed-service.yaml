# A client's way in while DNS has only the pods' old addresses, as it may at the end of a rolling upgrade. A Service's
# own address never changes. The node that answers tells the client where the others are.
apiVersion: v1
kind: Service
metadata:
  {{- include "rota.metadata" (list . "seed" "-seed") | nindent 2 }}
spec:
  selector:
    {{- include "rota.selector" (list . "node") | nindent 4 }}
  ports:
    - { name: quic, port: 7001, targetPort: quic, protocol: UDP }
