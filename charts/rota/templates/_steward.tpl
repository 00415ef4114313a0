{{/* Not empty if the image is of release 1, whose steward knows only a fixed list of nodes. */}}
{{- define "rota.isRelease1" -}}
{{- if or .Values.image.release1 (regexMatch "^v?0\\.1($|[.-])" (toString .Values.image.tag)) }}true{{ end -}}
{{- end -}}

{{/* Not empty if a steward follows the StatefulSet. */}}
{{- define "rota.isFollowed" -}}
{{- if and (eq .Values.authority "online") (not (include "rota.isRelease1" .)) }}true{{ end -}}
{{- end -}}

{{/* The Secret that the gateway mounts. */}}
{{- define "rota.gatewayProfile" -}}
{{- $suffix := include "rota.isFollowed" . | empty | ternary "-admin" "-client-gateway" -}}
{{ .Values.gateway.profileSecret | default (print (include "rota.name" .) $suffix) }}
{{- end -}}

{{/* The profiles to issue, as JSON: the `clients` value, and the gateway's. */}}
{{- define "rota.clients" -}}
{{- $name := include "rota.name" . -}}
{{- $clients := deepCopy (.Values.clients | default dict) -}}
{{- if not (include "rota.isFollowed" .) -}}
{{- if $clients -}}
{{- fail "clients needs an online authority, and a later image than release 1's; without those, make profiles with `rota authority client`" -}}
{{- end -}}
{{- else if and .Values.gateway.enabled (not .Values.gateway.profileSecret) -}}
{{- $_ := set $clients "gateway" (merge (dict "isGateway" true) (get $clients "gateway" | default dict)) -}}
{{- end -}}
{{- range $client, $entry := $clients -}}
{{- $_ := set $entry "secret" (printf "%s-client-%s" $name $client) -}}
{{- end -}}
{{ toJson $clients }}
{{- end -}}

{{/* A line for each setting, as KEY=VALUE. YAML reads a bare on or off as a boolean. */}}
{{- define "rota.settings" -}}
{{- range $setting, $value := .Values.settings }}
{{- if kindIs "bool" $value }}{{ $value = ternary "on" "off" $value }}{{ end }}
{{ $setting }}={{ kindIs "string" $value | ternary $value (int $value) }}
{{- end }}
{{- end -}}

{{/* What the steward is to bring about, as JSON. It reads this from the StatefulSet, together with the size. */}}
{{- define "rota.plan" -}}
{{- $replicas := int .Values.replicas -}}
{{- dict
  "suffix" (printf ".%s:7001" (include "rota.domain" .))
  "retiring" (untilStep (int (max 0 (sub $replicas .Values.retiring))) $replicas 1)
  "seeds" (list (printf "%s-seed.%s.svc.%s:7001" (include "rota.name" .) .Release.Namespace .Values.clusterDomain))
  "settings" (include "rota.settings" . | splitList "\n" | compact)
  "clients" (include "rota.clients" . | fromJson)
  | merge (.Values.domainsFromZones | empty | ternary (dict) (dict "zones" true))
  | toJson -}}
{{- end -}}

{{/*
Refuses to take away a pod that is ready, and so a member, unless it will be held until it has handed its
data over. Like the next check, it sees nothing under `helm template`.
*/}}
{{- define "rota.checkShrinking" -}}
{{- $name := include "rota.name" . -}}
{{- $live := int (dig "spec" "replicas" 0 (lookup "apps/v1" "StatefulSet" .Release.Namespace $name)) -}}
{{- $replicas := int .Values.replicas -}}
{{- range $ordinal := $replicas | empty | ternary list (untilStep $replicas $live 1) -}}
{{- $pod := lookup "v1" "Pod" $.Release.Namespace (printf "%s-%d" $name $ordinal) -}}
{{- $isHeld := false -}}
{{- range dig "spec" "containers" list $pod -}}
{{- if and (eq .name "rota") (dig "lifecycle" "preStop" "" .) (include "rota.isFollowed" $) }}{{ $isHeld = true }}{{ end -}}
{{- end -}}
{{- range dig "status" "conditions" list $pod -}}
{{- if and (eq .type "Ready") (eq .status "True") (not $isHeld) -}}
{{- $how := eq $.Values.authority "online" | ternary (printf "set retiring to %d" (sub $live $replicas)) "revoke the last pods" -}}
{{- fail (printf "%s-%d is still a member, and would stop before it has handed its data over. Keep replicas at %d and %s. Lower replicas when `rota status` no longer lists them and they are not ready" $name $ordinal $live $how) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Refuses an install over the remains of a cluster whose claims have been deleted. */}}
{{- define "rota.checkRemains" -}}
{{- $name := include "rota.name" . -}}
{{- $namespace := .Release.Namespace -}}
{{- if and .Release.IsInstall (eq .Values.authority "online") (dig "data" "genesis.toml" "" (lookup "v1" "Secret" $namespace (print $name "-authority"))) -}}
{{- $hasClaim := not .Values.replicas -}}
{{- range until (int .Values.replicas) -}}
{{- $hasClaim = or $hasClaim (lookup "v1" "PersistentVolumeClaim" $namespace (printf "data-%s-%d" $name .)) -}}
{{- end -}}
{{- if not $hasClaim -}}
{{- fail (printf "the Secret %s-authority is of an earlier cluster, whose claims are gone. Put the claims back or, to found a new cluster, first run: kubectl --namespace %s delete secrets,configmaps --selector app.kubernetes.io/instance=%s,app.kubernetes.io/component=steward" $name $namespace .Release.Name) -}}
{{- end -}}
{{- end -}}
{{- end -}}
