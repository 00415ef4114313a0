{{- with .Values.gateway }}
{{- if .enabled }}
{{- $name := printf "%s-gateway" (include "rota.name" $) }}
{{- if not (or .insecure (and .tlsSecret (or .clientCertificates .tokenSecret))) }}
{{- fail "whoever reaches the gateway has its profile's rights: set gateway.tlsSecret with gateway.clientCertificates or gateway.tokenSecret, or else gateway.insecure" }}
{{- end }}
{{- if and .clientCertificates (not .tlsSecret) }}
{{- fail "gateway.clientCertificates needs gateway.tlsSecret" }}
{{- end }}
{{- if and (eq $.Values.authority "offline") (not .profileSecret) }}
{{- fail "with an offline authority, gateway.profileSecret must name a Secret that has a client.toml" }}
{{- end }}
{{- $metrics := include "rota.gatewayMetrics" $ }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "rota.metadata" (list $ "gateway" "-gateway") | nindent 2 }}
spec:
  # Without nodes a gateway is never ready, and `helm --wait` would wait for it.
  replicas: {{ $.Values.replicas | empty | ternary 0 .replicas }}
  # An old pod goes only once a new one has reached the cluster.
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels:
      {{- include "rota.selector" (list $ "gateway") | nindent 6 }}
  template:
    metadata:
      {{- include "rota.podMetadata" (list $ "gateway") | nindent 6 }}
    spec:
      {{- include "rota.pod" $ | nindent 6 }}
      automountServiceAccountToken: false
      {{- with $.Values.spread.topologyKeys }}
      topologySpreadConstraints:
        {{- range . }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          whenUnsatisfiable: {{ $.Values.spread.whenUnsatisfiable }}
          labelSelector:
            matchLabels:
              {{- include "rota.selector" (list $ "gateway") | nindent 14 }}
          # The pods that a rollout is about to remove do not count.
          matchLabelKeys: [pod-template-hash]
        {{- end }}
      {{- end }}
      {{- $drain := dig "drainSeconds" 5 . | int }}
      # It drains, and then calls under way get as long again and three seconds.
      terminationGracePeriodSeconds: {{ add 10 (mul 2 $drain) }}
      containers:
        - name: gateway
          {{- include "rota.container" $ | nindent 10 }}
          args:
            - gateway
            - --etcd=:2379
            - --http=:8379
            {{- if $metrics }}
            - --metrics=:9379
            {{- end }}
            - --profile=/etc/rota/profile/client.toml
            - --seed={{ include "rota.name" $ }}-seed.{{ $.Release.Namespace }}.svc.{{ $.Values.clusterDomain }}:7001
            # Kubernetes would expand $(NAME).
            - {{ printf "--keyspace=%s" .keyspace | replace "$" "$$" | quote }}
            {{- if .tlsSecret }}
            - --tls-cert=/etc/rota/tls/tls.crt
            - --tls-key=/etc/rota/tls/tls.key
            {{- end }}
            {{- if .clientCertificates }}
            - --client-ca=/etc/rota/tls/ca.crt
            {{- end }}
            {{- if .tokenSecret }}
            - --token-file=/etc/rota/token/token
            {{- end }}
            {{- if .encryptionKeySecret }}
            # Not as a variable, which release 1 would ignore, and then write plain values.
            - --encryption-key=/etc/rota/encryption/keys.toml
            {{- end }}
            {{- if .insecure }}
            - --insecure
            {{- $host := printf "%s.%s" $name $.Release.Namespace }}
            - --host={{ $name }},{{ $host }},{{ $host }}.svc,{{ $host }}.svc.{{ $.Values.clusterDomain }}
            {{- end }}
          env:
            {{- if $drain }}
            # Not as a flag, which release 1 would refuse.
            - { name: ROTA_DRAIN, value: {{ $drain }}s }
            {{- end }}
            {{- include "rota.logging" $ | nindent 12 }}
          ports:
            - { name: etcd, containerPort: 2379 }
            - { name: http, containerPort: 8379 }
          {{- if $metrics }}
            - { name: metrics, containerPort: 9379 }
          # On the port without TLS, since kubelet can show no certificate.
          livenessProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # A gateway that is cut off from the nodes gets no new connections.
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 2
          {{- else }}
          readinessProbe:
            tcpSocket: { port: etcd }
          {{- end }}
          resources: {{ toJson .resources }}
          {{- $secrets := dict "profile" (include "rota.gatewayProfile" $) "tls" .tlsSecret "token" .tokenSecret "encryption" .encryptionKeySecret }}
          volumeMounts:
            {{- range $volume, $secret := $secrets }}
            {{- if $secret }}
            - { name: {{ $volume }}, mountPath: /etc/rota/{{ $volume }}, readOnly: true }
            {{- end }}
            {{- end }}
      volumes:
        {{- range $volume, $secret := $secrets }}
        {{- if $secret }}
        - name: {{ $volume }}
          secret:
            secretName: {{ quote $secret }}
            {{- if eq $volume "profile" }}
            # The pod waits until the steward has written it.
            items: [{ key: client.toml, path: client.toml }]
            {{- end }}
        {{- end }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "rota.metadata" (list $ "gateway" "-gateway") | nindent 2 }}
spec:
  selector:
    {{- include "rota.selector" (list $ "gateway") | nindent 4 }}
  ports:
    - { name: etcd, port: 2379, targetPort: etcd }
    - { name: http, port: 8379, targetPort: http }
    {{- if $metrics }}
    - { name: metrics, port: 9379, targetPort: metrics }
    {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "rota.metadata" (list $ "gateway" "-gateway") | nindent 2 }}
spec:
  maxUnavailable: 1
  # A gateway holds no data, so one that serves nobody need not hold up a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "rota.selector" (list $ "gateway") | nindent 6 }}
{{- if $.Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "rota.metadata" (list $ "gateway" "-gateway") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "rota.selector" (list $ "gateway") | nindent 6 }}
  policyTypes: [Ingress]
  {{- $observers := and $metrics $.Values.networkPolicy.observers }}
  {{- if or $.Values.networkPolicy.clients $observers }}
  ingress:
    {{- with $.Values.networkPolicy.clients }}
    - from: {{ toJson . }}
      ports:
        - { port: etcd, protocol: TCP }
        - { port: http, protocol: TCP }
    {{- end }}
    {{- with $observers }}
    - from: {{ toJson . }}
      ports:
        - { port: metrics, protocol: TCP }
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
