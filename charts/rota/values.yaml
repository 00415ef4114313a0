# online:  a steward in the cluster keeps the authority's key in a Secret, founds the cluster,
#          admits and revokes pods, and leaves an admin's profile in the Secret NAME-admin.
# offline: the key never enters Kubernetes. You sign the pods' requests, and put the genesis and
#          the admissions into the ConfigMap NAME-enrolment.
authority: online

# At least 3f+1. A fifth gives a dead node's data somewhere to go. With an online authority you can
# raise and lower it, also with `kubectl scale`.
replicas: 5
# How long a pod that has been scaled away may run on. The steward sets the size back if the pod has
# not handed its data over in half of this time.
terminationGracePeriodSeconds: 600
# With an online authority, how many of the last pods to revoke while they stay, however long their
# handover takes. When `rota status` no longer lists them, lower `replicas` and set this back to 0.
retiring: 0
# Refuse `kubectl scale` to a smaller size, which no steward makes safe with an offline authority. It is
# a ValidatingAdmissionPolicy, and so needs Kubernetes 1.30 and rights over the whole cluster.
scaleGuard: false

# With an online authority, the profiles to issue. Each is client.toml in the Secret NAME-client-KEY.
#   app: { role: writer, quota: 10GiB, rate: 5MiB }    # reader, writer or admin; the limits are optional
#   web: { role: writer, allow: ["write:kv:web"] }     # only these scopes; `gateway` names the gateway's profile
#   old: { role: writer, revoked: true }               # for good; taking an entry out revokes nothing
clients: {}

# With an online authority, make each node's domain the zone of its machine. In four zones or more, a new
# cluster then survives the loss or the treason of a whole one, and refuses clients of release 1.
domainsFromZones: false

# Rota's settings, such as f, f_ms, epoch and inactive_after. With an offline authority, sign them
# yourself; the chart then reads only f and f_ms here.
settings: {}

image:
  # Build it from the Dockerfile, and push it to a registry of your own.
  repository: rota
  # The default is the chart's appVersion.
  tag: ""
  # Such as sha256:0123..., in place of the tag.
  digest: ""
  # Set it for an image of release 1 whose tag is not 0.1.x. Its steward issues no `clients`, and
  # does not follow the StatefulSet.
  release1: false
  pullPolicy: IfNotPresent
  pullSecrets: []

# It is part of every node's address, and so cannot change once the cluster is founded.
clusterDomain: cluster.local

log:
  level: info
  format: json

# Kubernetes lets neither change. To grow the disks, patch the claims.
storage:
  size: 10Gi
  # Empty is the cluster's default.
  className: ""

resources:
  requests: { cpu: 250m, memory: 512Mi }
  limits: { memory: 1Gi }

steward:
  resources:
    requests: { cpu: 10m, memory: 32Mi }
    limits: { memory: 256Mi }

# A pod that is no member, to run `rota` in. With an online authority it has the admin's profile.
# An offline authority always has one.
toolbox:
  enabled: false
  # Claims of backups, or of stopped nodes, which appear under /claims. Any turns the toolbox on.
  claims: []
  # The most that /scratch holds, on the disk of the pod's machine.
  scratchSize: 20Gi
  resources:
    requests: { cpu: 10m, memory: 32Mi }
    limits: { memory: 1Gi }

# A CronJob that backs the cluster up to the claim NAME-backups, which outlives the release.
backup:
  enabled: false
  schedule: "17 3 * * *"
  # Empty is that of Kubernetes's controller manager.
  timeZone: ""
  # How many backups stay. The volume needs room for one more.
  keep: 7
  # A backup that takes longer is stopped, so that it does not hold up the next.
  deadlineSeconds: 21600
  # A Secret with an admin's client.toml. With an online authority, the default is NAME-admin.
  profileSecret: ""
  # A claim of your own, in place of `storage`.
  existingClaim: ""
  storage:
    size: 50Gi
    className: ""
  resources:
    requests: { cpu: 100m, memory: 64Mi }
    limits: { memory: 1Gi }

# etcd's protocol on port 2379 and HTTP on port 8379 of the Service NAME-gateway. Its callers get
# the rights of its profile, and have to trust it: a sidecar of your own is the safer way.
gateway:
  enabled: false
  replicas: 2
  # How long a pod goes on serving after it is told to stop, until every node's kube-proxy has turned away.
  drainSeconds: 5
  keyspace: default
  # A Secret with a client.toml. With an online authority, the default is that of the client `gateway`:
  # a writer, or the admin's key and role in a cluster that release 1 founded.
  profileSecret: ""
  # A Secret with tls.crt and tls.key. It takes one of the next two as well.
  tlsSecret: ""
  # Callers need a certificate from that Secret's ca.crt.
  clientCertificates: false
  # A Secret with a token, which callers need.
  tokenSecret: ""
  # Do without those, and rely on the network policy.
  insecure: false
  # A Secret with a keys.toml, from `rota client key`. The values of keys are encrypted with it.
  encryptionKeySecret: ""
  # Metrics and probes on port 9379. Turn it off for an image of release 1 whose tag is not 0.1.x.
  metrics: true
  resources:
    requests: { cpu: 100m, memory: 64Mi }
    limits: { memory: 2Gi }

spread:
  topologyKeys: [kubernetes.io/hostname, topology.kubernetes.io/zone]
  # With DoNotSchedule, a pod waits if it would make the spread uneven.
  whenUnsatisfiable: ScheduleAnyway

networkPolicy:
  enabled: true
  # Who may be a client, over UDP or through the gateway, as a NetworkPolicy's peers. The default is
  # the whole namespace.
  clients:
    - podSelector: {}
  # Who may read the status page and the metrics. Add your Prometheus's namespace.
  observers:
    - podSelector: {}

# The first two need the Prometheus Operator.
monitoring:
  serviceMonitor: false
  alerts: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # For all three, to match your Prometheus's selectors.
  labels: {}
  interval: 15s

# These two are part of every node's address, and so cannot change once the cluster is founded.
nameOverride: ""
fullnameOverride: ""

# For every object and pod.
commonLabels: {}
# For the nodes' pods. steward, gateway, toolbox and backup each take their own.
podAnnotations: {}

# The rest are for every pod, except affinity, which is the nodes'.
podLabels: {}
# As a container's `env`.
extraEnv: []
# These two pass Pod Security's `restricted`. Set a field to null to take it out.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Or each start would open the node's secrets to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
