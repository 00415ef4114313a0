apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "rota.metadata" (list . "node" "") | nindent 2 }}
spec:
  # Any two pods may share a group, and a larger f is better kept for real faults. A pod that has been
  # scaled away is not counted here: it runs on until it has left, or the steward sets the size back.
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "rota.selector" (list . "node") | nindent 6 }}
