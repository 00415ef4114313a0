{{- if or .Values.toolbox.enabled .Values.toolbox.claims (eq .Values.authority "offline") }}
{{- $online := eq .Values.authority "online" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "rota.metadata" (list . "toolbox" "-toolbox") | nindent 2 }}
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "rota.selector" (list . "toolbox") | nindent 6 }}
  template:
    metadata:
      {{- include "rota.podMetadata" (list . "toolbox") | nindent 6 }}
    spec:
      {{- include "rota.pod" . | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: toolbox
          {{- include "rota.container" . | nindent 10 }}
          command: [sh, -c, 'trap "exit 0" TERM; sleep infinity & wait']
          workingDir: /var/lib/rota
          env:
            - name: ROTA_PROFILE
              value: {{ ternary "/etc/rota/client.toml" "/var/lib/rota/ops.toml" $online }}
            {{- include "rota.logging" . | nindent 12 }}
          resources: {{ toJson .Values.toolbox.resources }}
          volumeMounts:
            - { name: files, mountPath: /var/lib/rota }
            - { name: scratch, mountPath: /scratch }
            {{- if $online }}
            - { name: profile, mountPath: /etc/rota, readOnly: true }
            {{- end }}
            {{- range $index, $claim := .Values.toolbox.claims }}
            - { name: claim-{{ $index }}, mountPath: /claims/{{ $claim }} }
            {{- end }}
      volumes:
        # In memory, since it may be given an admin's key.
        - { name: files, emptyDir: { medium: Memory, sizeLimit: 16Mi } }
        - { name: scratch, emptyDir: { sizeLimit: {{ .Values.toolbox.scratchSize | default "20Gi" }} } }
        {{- if $online }}
        {{- include "rota.profileVolume" (printf "%s-admin" (include "rota.name" .)) | nindent 8 }}
        {{- end }}
        {{- range $index, $claim := .Values.toolbox.claims }}
        - { name: claim-{{ $index }}, persistentVolumeClaim: { claimName: {{ quote $claim }} } }
        {{- end }}
{{- end }}
