# Prometheus rules for the scrape jobs "rota", of the nodes, and "rota-gateway".
# docs/runbook.md has an entry for each.
groups:
  - name: rota
    rules:
      - alert: RotaClusterDown
        # absent() takes its labels from a bare selector, and gives none for a comparison.
        expr: absent(up{job="rota"}) or max by (namespace, job) (up{job="rota"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No node answers its scrapes."
          runbook: docs/runbook.md#rotaclusterdown
      - alert: RotaNodeDown
        expr: up{job="rota"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer its scrapes."
          runbook: docs/runbook.md#rotanodedown
      - alert: RotaNodeNotReady
        expr: >-
          rota_ready{job="rota"} == 0
          unless on (namespace, job, instance) rota_node_state{job="rota", state=~"leaving|left"} == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs, and has not been ready for half an hour."
          runbook: docs/runbook.md#rotanodenotready
      - alert: RotaEpochsStopped
        expr: >-
          time() - min by (namespace, job) (rota_epoch_start_timestamp_seconds{job="rota"}
          and rota_epoch{job="rota"} == on (namespace, job) group_left max by (namespace, job) (rota_epoch{job="rota"} > 0))
          > max by (namespace, job) (rota_epoch_limit_seconds{job="rota"}) + 120
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The epoch is overdue: the committee has no quorum."
          runbook: docs/runbook.md#rotaepochsstopped
      - alert: RotaLeasesLost
        expr: >-
          sum by (namespace, job) (rota_lease_held{job="rota"}) == 0
          and max by (namespace, job) (rota_epoch{job="rota"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No node holds a lease, so no client is served."
          runbook: docs/runbook.md#rotaleaseslost
      - alert: RotaMembersSilent
        expr: max by (namespace, job) (rota_silent_members{job="rota"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} members do not answer the committee."
          runbook: docs/runbook.md#rotamemberssilent
      - alert: RotaToleranceExceeded
        expr: >-
          min by (namespace, job) (rota_silent_members{job="rota"} - ignoring (state) rota_members{job="rota", state="inactive"}
          and rota_committee_seat{job="rota"} == 1)
          > min by (namespace, job) (rota_tolerated_faults{job="rota"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "More active members are silent than a group or the committee tolerates."
          runbook: docs/runbook.md#rotatoleranceexceeded
      - alert: RotaHandoverStuck
        expr: >-
          min by (namespace, job) (rota_handovers{job="rota"}) > 0
          and sum by (namespace, job) (increase(rota_handover_received_bytes_total{job="rota"}[10m])) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Groups have not settled, and no data is moving."
          runbook: docs/runbook.md#rotahandoverstuck
      - alert: RotaChangeWaiting
        expr: min by (namespace, job) (rota_waiting_changes{job="rota"}) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "An accepted change has not taken effect for an hour."
          runbook: docs/runbook.md#rotachangewaiting
      - alert: RotaRedraws
        expr: max by (namespace, job) (increase(rota_redraws_total{job="rota"}[1h])) > 2
        labels: { severity: warning }
        annotations:
          summary: "Drawn committees keep failing to answer."
          runbook: docs/runbook.md#rotaredraws
      - alert: RotaLeadersChanging
        expr: increase(rota_view_changes_total{job="rota"}[15m]) > 20
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps changing leaders in {{ $labels.layer }}."
          runbook: docs/runbook.md#rotaleaderschanging
      - alert: RotaMisbehaviour
        expr: increase(rota_misbehaviour_total{job="rota"}[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has seen a {{ $labels.kind }}; its log names the node."
          runbook: docs/runbook.md#rotamisbehaviour
      - alert: RotaMemberSuspended
        expr: max by (namespace, job) (rota_members{job="rota", state="suspended"}) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} members have been caught lying, and are suspended."
          runbook: docs/runbook.md#rotamembersuspended
      - alert: RotaStoreDamaged
        expr: rota_damaged_store{job="rota"} == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has set a damaged store aside."
          runbook: docs/runbook.md#rotastoredamaged
      - alert: RotaDiskFilling
        expr: rota_disk_available_bytes{job="rota"} / rota_disk_size_bytes{job="rota"} < 0.2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has less than a fifth of its disk left."
          runbook: docs/runbook.md#rotadiskfilling
      - alert: RotaDiskFull
        expr: rota_disk_full{job="rota"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses writes, since its disk is full."
          runbook: docs/runbook.md#rotadiskfull
      - alert: RotaNodeStalled
        expr: rota_stalled{job="rota"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is stuck in one step or one commit."
          runbook: docs/runbook.md#rotanodestalled
      - alert: RotaDiskSlow
        expr: histogram_quantile(0.99, rate(rota_disk_sync_duration_seconds_bucket{job="rota"}[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes over half a second for some syncs."
          runbook: docs/runbook.md#rotadiskslow
      - alert: RotaGatewayDown
        expr: up{job="rota-gateway"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer its scrapes."
          runbook: docs/runbook.md#rotagatewaydown
      - alert: RotaGatewayCutOff
        expr: rota_gateway_has_cluster{job="rota-gateway"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gets no answer from the cluster."
          runbook: docs/runbook.md#rotagatewaycutoff
      - alert: RotaGatewayCallsFailing
        expr: >-
          sum by (namespace, job, instance) (rate(rota_gateway_calls_total{job="rota-gateway",
          code=~"Unavailable|Internal|ResourceExhausted|429|500|503|NFS3ERR_JUKEBOX"}[5m]))
          > 0.05 * sum by (namespace, job, instance) (rate(rota_gateway_calls_total{job="rota-gateway"}[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails more than one call in twenty."
          runbook: docs/runbook.md#rotagatewaycallsfailing
      - alert: RotaGatewayCertificateExpiring
        expr: >-
          rota_gateway_certificate_expiry_timestamp_seconds{job="rota-gateway"} - time()
          < clamp_max((rota_gateway_certificate_expiry_timestamp_seconds{job="rota-gateway"}
          - rota_gateway_certificate_start_timestamp_seconds{job="rota-gateway"}) / 5, 14 * 86400)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} serves a certificate that is near its end, or past it."
          runbook: docs/runbook.md#rotagatewaycertificateexpiring
      - alert: RotaGatewayReloadFailing
        expr: rota_gateway_reload_failing{job="rota-gateway"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use its new {{ $labels.credential }} files."
          runbook: docs/runbook.md#rotagatewayreloadfailing
