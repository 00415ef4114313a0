{{- define "rota.backupJob" -}}
{{- $backup := .Values.backup -}}
{{- $name := include "rota.name" . -}}
backoffLimit: 4
activeDeadlineSeconds: {{ $backup.deadlineSeconds | default 21600 | int }}
template:
  metadata:
    {{- include "rota.podMetadata" (list . "backup") | nindent 4 }}
  spec:
    {{- include "rota.pod" . | nindent 4 }}
    automountServiceAccountToken: false
    restartPolicy: Never
    containers:
      - name: backup
        {{- include "rota.container" . | nindent 8 }}
        args: [backup, /backups, --keep={{ $backup.keep | default 7 | int }}, --profile=/etc/rota/client.toml, --timeout=2m]
        env:
          {{- include "rota.logging" . | nindent 10 }}
        resources: {{ toJson ($backup.resources | default dict) }}
        volumeMounts:
          - { name: backups, mountPath: /backups }
          - { name: profile, mountPath: /etc/rota, readOnly: true }
    volumes:
      - name: backups
        persistentVolumeClaim:
          claimName: {{ $backup.existingClaim | default (print $name "-backups") | quote }}
      {{- include "rota.profileVolume" ($backup.profileSecret | default (print $name "-admin")) | nindent 6 }}
{{- end }}

{{- with .Values.backup }}
{{- if .enabled }}
{{- if and (eq $.Values.authority "offline") (not .profileSecret) }}
{{- fail "with an offline authority, backup.profileSecret must name a Secret that has an admin's client.toml" }}
{{- end }}
{{- if include "rota.isRelease1" $ }}
{{- fail "backup.enabled needs a newer image than release 1's" }}
{{- end }}
{{- $job := include "rota.backupJob" $ }}
{{- /* Kubernetes allows a CronJob's name 52 characters. */}}
{{- $name := printf "%s-backup" (include "rota.name" $ | trunc 45 | trimSuffix "-") }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "rota.labels" (list $ "backup") | nindent 4 }}
spec:
  schedule: {{ .schedule | default "17 3 * * *" | quote }}
  {{- with .timeZone }}
  timeZone: {{ quote . }}
  {{- end }}
  concurrencyPolicy: Forbid
  suspend: {{ not $.Values.replicas }}
  jobTemplate:
    spec:
      {{- $job | nindent 6 }}
{{- if not .existingClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "rota.metadata" (list $ "backup" "-backups") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with dig "storage" "className" "" . }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ dig "storage" "size" "50Gi" . }}
{{- if $.Values.replicas }}
---
# Most storage classes bind a claim only when a pod uses it, and `helm --wait` would wait until then.
# So the first backup is made at once. A Job cannot change, so one that differs gets another name.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-{{ sha256sum $job | trunc 8 }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "rota.labels" (list $ "backup") | nindent 4 }}
spec:
  {{- $job | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
