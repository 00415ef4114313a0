{{- $name := include "rota.name" . -}}
{{- $needed := add1 (mul 3 (max (.Values.settings.f | default 1) (.Values.settings.f_ms | default 1))) -}}
{{- if and .Values.replicas (lt (sub .Values.replicas .Values.retiring) $needed) -}}
{{- fail (printf "the settings f and f_ms need %d nodes, not counting any that are retiring; raise replicas" $needed) -}}
{{- end -}}
{{- include "rota.checkShrinking" . -}}
{{- include "rota.checkRemains" . -}}
{{- $isFollowed := include "rota.isFollowed" . -}}
{{- if and .Values.domainsFromZones (not $isFollowed) -}}
{{- fail "domainsFromZones needs an online authority, and a later image than release 1's; without those, give each node its domain with `rota authority label`" -}}
{{- end -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "rota.metadata" (list . "node" "") | nindent 2 }}
  {{- if $isFollowed }}
  annotations:
    rota/steward: {{ include "rota.plan" . | quote }}
  {{- end }}
spec:
  serviceName: {{ $name }}
  replicas: {{ .Values.replicas }}
  # No pod is ready until a quorum runs. Upgrades still go one pod at a time.
  podManagementPolicy: Parallel
  updateStrategy:
    type: RollingUpdate
  minReadySeconds: 5
  selector:
    matchLabels:
      {{- include "rota.selector" (list . "node") | nindent 6 }}
  template:
    metadata:
      {{- include "rota.podMetadata" (list . "node") | nindent 6 }}
    spec:
      {{- include "rota.pod" . | nindent 6 }}
      {{- if $isFollowed }}
      serviceAccountName: {{ $name }}-node
      terminationGracePeriodSeconds: {{ int (.Values.terminationGracePeriodSeconds | default 600) }}
      {{- else }}
      automountServiceAccountToken: false
      {{- end }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
      {{- end }}
      {{- with .Values.spread.topologyKeys }}
      topologySpreadConstraints:
        {{- range . }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          whenUnsatisfiable: {{ $.Values.spread.whenUnsatisfiable }}
          labelSelector:
            matchLabels:
              {{- include "rota.selector" (list $ "node") | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - name: rota
          {{- include "rota.container" . | nindent 10 }}
          args: [node, start, --dir, /var/lib/rota/node, --enrolment, /etc/rota, --http, ":8080"]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: ROTA_ADDRESS
              value: $(POD_NAME).{{ include "rota.domain" . }}:7001
            {{- if $isFollowed }}
            - name: ROTA_ENROLMENT_CONFIG_MAP
              value: {{ $name }}-enrolment
            {{- end }}
            {{- include "rota.logging" . | nindent 12 }}
          {{- if $isFollowed }}
          # A pod that has been scaled away runs on until it has handed its data over.
          lifecycle:
            preStop:
              exec: { command: [rota, node, pre-stop, --http-port=8080] }
          {{- end }}
          ports:
            - { name: quic, containerPort: 7001, protocol: UDP }
            - { name: http, containerPort: 8080, protocol: TCP }
          # It never depends on peers, so losing a quorum restarts nobody.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
            terminationGracePeriodSeconds: 30
          # The node has caught up, so it is safe to stop the next.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 1
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/rota }
            - { name: enrolment, mountPath: /etc/rota, readOnly: true }
      volumes:
        - name: enrolment
          configMap:
            name: {{ $name }}-enrolment
            optional: true
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.storage.size }}
