{{- if and (eq .Values.authority "online") .Values.replicas }}
{{- $name := include "rota.name" . }}
{{- $follows := include "rota.isFollowed" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "rota.metadata" (list . "steward" "-steward") | nindent 2 }}
spec:
  replicas: 1
  # A new one is ready only after the handovers, which may take any time.
  progressDeadlineSeconds: 2147483647
  strategy:
    {{- if $follows }}
    # The old one works on until the new one is ready, so a bad image takes nothing down.
    type: RollingUpdate
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
    {{- else }}
    # Two with different lists of nodes would undo each other's work.
    type: Recreate
    {{- end }}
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
            {{- if $follows }}
            - --stateful-set={{ $name }}
            - --admin-copy=/etc/rota/client.toml
            - --probe=:8080
            {{- else }}
            {{- range until (int .Values.replicas) }}
            - --{{ lt . (sub $.Values.replicas $.Values.retiring) | ternary "node" "retire" }}={{ $name }}-{{ . }}.{{ include "rota.domain" $ }}:7001
            {{- end }}
            {{- range include "rota.settings" . | splitList "\n" | compact }}
            - --set={{ . }}
            {{- end }}
            {{- end }}
          env:
            # For `kubectl exec`.
            - name: ROTA_PROFILE
              value: /etc/rota/client.toml
            {{- if $follows }}
            # A new plan makes a new pod, so that `helm upgrade --wait` waits until it has been carried out.
            - name: PLAN_CHECKSUM
              value: {{ print .Values.replicas (include "rota.plan" .) | sha256sum | quote }}
            {{- end }}
            {{- include "rota.logging" . | nindent 12 }}
          {{- if $follows }}
          ports:
            - { name: probe, containerPort: 8080 }
          # It waits for nothing. What it does wait for is in the StatefulSet's Events.
          readinessProbe:
            httpGet: { path: /readyz, port: probe }
            periodSeconds: 1
            timeoutSeconds: 5
          {{- end }}
          resources: {{ toJson .Values.steward.resources }}
          volumeMounts:
            - { name: {{ $follows | empty | ternary "admin" "admin-copy" }}, mountPath: /etc/rota }
      volumes:
        {{- if $follows }}
        - { name: admin-copy, emptyDir: { medium: Memory, sizeLimit: 1Mi } }
        {{- else }}
        - { name: admin, secret: { secretName: {{ $name }}-admin } }
        {{- end }}
{{- end }}
