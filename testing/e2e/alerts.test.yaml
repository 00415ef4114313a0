# For `promtool test rules`: each alert is quiet at one time, and fires at a later one.
rule_files: [../../charts/rota/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="rota", namespace="n", instance="a"}', values: '1x5 stale' }
      - { series: 'up{job="rota", namespace="n", instance="b"}', values: '0x12 stale' }
    alert_rule_test:
      - { eval_time: 5m, alertname: RotaClusterDown }
      - eval_time: 10m
        alertname: RotaClusterDown
        exp_alerts:
          - exp_labels: { severity: critical, job: rota, namespace: "n" }
            exp_annotations:
              summary: "No node answers its scrapes."
              runbook: docs/runbook.md#rotaclusterdown
      - eval_time: 20m
        alertname: RotaClusterDown
        exp_alerts:
          - exp_labels: { severity: critical, job: rota }
            exp_annotations:
              summary: "No node answers its scrapes."
              runbook: docs/runbook.md#rotaclusterdown

  - interval: 1m
    input_series:
      - { series: 'up{job="rota", instance="a"}', values: '1 0 0 0 1 0x10' }
    alert_rule_test:
      - { eval_time: 3m, alertname: RotaNodeDown }
      - eval_time: 12m
        alertname: RotaNodeDown
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a }
            exp_annotations:
              summary: "a does not answer its scrapes."
              runbook: docs/runbook.md#rotanodedown

  - interval: 1m
    input_series:
      - { series: 'rota_ready{job="rota", instance="a"}', values: '0x40' }
      - { series: 'rota_ready{job="rota", instance="b"}', values: '0x40' }
      - { series: 'rota_node_state{job="rota", instance="b", state="leaving"}', values: '1x40' }
    alert_rule_test:
      - { eval_time: 25m, alertname: RotaNodeNotReady }
      - eval_time: 35m
        alertname: RotaNodeNotReady
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a }
            exp_annotations:
              summary: "a runs, and has not been ready for half an hour."
              runbook: docs/runbook.md#rotanodenotready

  - interval: 1m
    input_series:
      - { series: 'rota_epoch_start_timestamp_seconds{job="rota", instance="a"}', values: '0x9 600x30' }
      - { series: 'rota_epoch_start_timestamp_seconds{job="rota", instance="b"}', values: '0x40' }
      - { series: 'rota_epoch_start_timestamp_seconds{job="rota", instance="restarting"}', values: '0+60x40' }
      - { series: 'rota_epoch{job="rota", instance="a"}', values: '1x9 2x30' }
      - { series: 'rota_epoch{job="rota", instance="b"}', values: '1x40' }
      - { series: 'rota_epoch{job="rota", instance="restarting"}', values: '1x9 2x30' }
      - { series: 'rota_epoch_limit_seconds{job="rota", instance="a"}', values: '600x40' }
    alert_rule_test:
      - { eval_time: 21m, alertname: RotaEpochsStopped }
      - eval_time: 25m
        alertname: RotaEpochsStopped
        exp_alerts:
          - exp_labels: { severity: critical, job: rota }
            exp_annotations:
              summary: "The epoch is overdue: the committee has no quorum."
              runbook: docs/runbook.md#rotaepochsstopped

  - interval: 1m
    input_series:
      - { series: 'rota_lease_held{job="rota", instance="a"}', values: '0x3 1 1 0x5' }
      - { series: 'rota_epoch{job="rota", instance="a"}', values: '0x3 1x7' }
      - { series: 'rota_lease_held{job="rota", instance="b"}', values: '0x11' }
    alert_rule_test:
      - { eval_time: 3m, alertname: RotaLeasesLost }
      - eval_time: 9m
        alertname: RotaLeasesLost
        exp_alerts:
          - exp_labels: { severity: critical, job: rota }
            exp_annotations:
              summary: "No node holds a lease, so no client is served."
              runbook: docs/runbook.md#rotaleaseslost

  - interval: 1m
    input_series:
      - { series: 'rota_silent_members{job="rota", instance="a"}', values: '1x5 0 1x15' }
    alert_rule_test:
      - { eval_time: 12m, alertname: RotaMembersSilent }
      - eval_time: 20m
        alertname: RotaMembersSilent
        exp_alerts:
          - exp_labels: { severity: warning, job: rota }
            exp_annotations:
              summary: "1 members do not answer the committee."
              runbook: docs/runbook.md#rotamemberssilent

  - interval: 1m
    input_series:
      - { series: 'rota_silent_members{job="rota", instance="a"}', values: '2x5 3x5' }
      - { series: 'rota_members{job="rota", instance="a", state="inactive"}', values: '1x11' }
      - { series: 'rota_tolerated_faults{job="rota", instance="a", scope="group"}', values: '1x11' }
      - { series: 'rota_committee_seat{job="rota", instance="a"}', values: '1x11' }
      - { series: 'rota_committee_seat{job="rota", instance="cut off"}', values: '1x11' }
      - { series: 'rota_silent_members{job="rota", instance="cut off"}', values: '4x11' }
      - { series: 'rota_members{job="rota", instance="cut off", state="inactive"}', values: '1x11' }
    alert_rule_test:
      - { eval_time: 5m, alertname: RotaToleranceExceeded }
      - eval_time: 9m
        alertname: RotaToleranceExceeded
        exp_alerts:
          - exp_labels: { severity: critical, job: rota }
            exp_annotations:
              summary: "More active members are silent than a group or the committee tolerates."
              runbook: docs/runbook.md#rotatoleranceexceeded

  - interval: 1m
    input_series:
      - { series: 'rota_handovers{job="rota", instance="a"}', values: '4x70' }
      - { series: 'rota_handover_received_bytes_total{job="rota", instance="a"}', values: '0+1000x30 30000x40' }
    alert_rule_test:
      - { eval_time: 30m, alertname: RotaHandoverStuck }
      - eval_time: 60m
        alertname: RotaHandoverStuck
        exp_alerts:
          - exp_labels: { severity: warning, job: rota }
            exp_annotations:
              summary: "Groups have not settled, and no data is moving."
              runbook: docs/runbook.md#rotahandoverstuck

  - interval: 1m
    input_series:
      - { series: 'rota_waiting_changes{job="rota", instance="a"}', values: '1x70' }
    alert_rule_test:
      - { eval_time: 50m, alertname: RotaChangeWaiting }
      - eval_time: 65m
        alertname: RotaChangeWaiting
        exp_alerts:
          - exp_labels: { severity: warning, job: rota }
            exp_annotations:
              summary: "An accepted change has not taken effect for an hour."
              runbook: docs/runbook.md#rotachangewaiting

  - interval: 1m
    input_series:
      - { series: 'rota_redraws_total{job="rota", instance="a"}', values: '0x10 1x70 1+1x10' }
    alert_rule_test:
      - { eval_time: 70m, alertname: RotaRedraws }
      - eval_time: 90m
        alertname: RotaRedraws
        exp_alerts:
          - exp_labels: { severity: warning, job: rota }
            exp_annotations:
              summary: "Drawn committees keep failing to answer."
              runbook: docs/runbook.md#rotaredraws

  - interval: 1m
    input_series:
      - { series: 'rota_view_changes_total{job="rota", instance="a", layer="dbft"}', values: '0+1x30 30+5x30' }
    alert_rule_test:
      - { eval_time: 30m, alertname: RotaLeadersChanging }
      - eval_time: 50m
        alertname: RotaLeadersChanging
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a, layer: dbft }
            exp_annotations:
              summary: "a keeps changing leaders in dbft."
              runbook: docs/runbook.md#rotaleaderschanging

  - interval: 1m
    input_series:
      - { series: 'rota_misbehaviour_total{job="rota", instance="a", kind="forged_item"}', values: '0x5 1x5' }
    alert_rule_test:
      - { eval_time: 5m, alertname: RotaMisbehaviour }
      - eval_time: 7m
        alertname: RotaMisbehaviour
        exp_alerts:
          - exp_labels: { severity: critical, job: rota, instance: a, kind: forged_item }
            exp_annotations:
              summary: "a has seen a forged_item; its log names the node."
              runbook: docs/runbook.md#rotamisbehaviour

  - interval: 1m
    input_series:
      - { series: 'rota_members{job="rota", instance="a", state="inactive"}', values: '2 2 2' }
      - { series: 'rota_members{job="rota", instance="a", state="suspended"}', values: '0 0 1' }
    alert_rule_test:
      - { eval_time: 1m, alertname: RotaMemberSuspended }
      - eval_time: 2m
        alertname: RotaMemberSuspended
        exp_alerts:
          - exp_labels: { severity: critical, job: rota }
            exp_annotations:
              summary: "1 members have been caught lying, and are suspended."
              runbook: docs/runbook.md#rotamembersuspended

  - interval: 1m
    input_series:
      - { series: 'rota_damaged_store{job="rota", instance="a"}', values: '0 0 1' }
    alert_rule_test:
      - { eval_time: 1m, alertname: RotaStoreDamaged }
      - eval_time: 2m
        alertname: RotaStoreDamaged
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a }
            exp_annotations:
              summary: "a has set a damaged store aside."
              runbook: docs/runbook.md#rotastoredamaged

  - interval: 1m
    input_series:
      - { series: 'rota_disk_available_bytes{job="rota", instance="a"}', values: '30x15 10x15' }
      - { series: 'rota_disk_size_bytes{job="rota", instance="a"}', values: '100x31' }
    alert_rule_test:
      - { eval_time: 15m, alertname: RotaDiskFilling }
      - eval_time: 30m
        alertname: RotaDiskFilling
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a }
            exp_annotations:
              summary: "a has less than a fifth of its disk left."
              runbook: docs/runbook.md#rotadiskfilling

  - interval: 1m
    input_series:
      - { series: 'rota_disk_full{job="rota", instance="a"}', values: '0x5 1x10' }
    alert_rule_test:
      - { eval_time: 5m, alertname: RotaDiskFull }
      - eval_time: 10m
        alertname: RotaDiskFull
        exp_alerts:
          - exp_labels: { severity: critical, job: rota, instance: a }
            exp_annotations:
              summary: "a refuses writes, since its disk is full."
              runbook: docs/runbook.md#rotadiskfull

  - interval: 1m
    input_series:
      - { series: 'rota_stalled{job="rota", instance="a"}', values: '0x5 1x10' }
    alert_rule_test:
      - { eval_time: 5m, alertname: RotaNodeStalled }
      - eval_time: 10m
        alertname: RotaNodeStalled
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a }
            exp_annotations:
              summary: "a is stuck in one step or one commit."
              runbook: docs/runbook.md#rotanodestalled

  - interval: 1m
    input_series:
      - { series: 'rota_disk_sync_duration_seconds_bucket{job="rota", instance="a", le="0.256"}', values: '0+100x20 2000+50x20' }
      - { series: 'rota_disk_sync_duration_seconds_bucket{job="rota", instance="a", le="1.024"}', values: '0+100x41' }
      - { series: 'rota_disk_sync_duration_seconds_bucket{job="rota", instance="a", le="+Inf"}', values: '0+100x41' }
    alert_rule_test:
      - { eval_time: 20m, alertname: RotaDiskSlow }
      - eval_time: 40m
        alertname: RotaDiskSlow
        exp_alerts:
          - exp_labels: { severity: warning, job: rota, instance: a }
            exp_annotations:
              summary: "a takes over half a second for some syncs."
              runbook: docs/runbook.md#rotadiskslow

  - interval: 1m
    input_series:
      - { series: 'up{job="rota-gateway", instance="a"}', values: '1 0 0 0 1 0x10' }
    alert_rule_test:
      - { eval_time: 3m, alertname: RotaGatewayDown }
      - eval_time: 12m
        alertname: RotaGatewayDown
        exp_alerts:
          - exp_labels: { severity: warning, job: rota-gateway, instance: a }
            exp_annotations:
              summary: "a does not answer its scrapes."
              runbook: docs/runbook.md#rotagatewaydown

  - interval: 1m
    input_series:
      - { series: 'rota_gateway_has_cluster{job="rota-gateway", instance="a"}', values: '1 0 1 1 0x10' }
    alert_rule_test:
      - { eval_time: 2m, alertname: RotaGatewayCutOff }
      - eval_time: 8m
        alertname: RotaGatewayCutOff
        exp_alerts:
          - exp_labels: { severity: critical, job: rota-gateway, instance: a }
            exp_annotations:
              summary: "a gets no answer from the cluster."
              runbook: docs/runbook.md#rotagatewaycutoff

  - interval: 1m
    input_series:
      - { series: 'rota_gateway_calls_total{job="rota-gateway", instance="a", code="OK"}', values: '0+100x45' }
      - { series: 'rota_gateway_calls_total{job="rota-gateway", instance="a", code="404"}', values: '0+50x45' }
      - { series: 'rota_gateway_calls_total{job="rota-gateway", instance="a", code="Unavailable"}', values: '0+1x20 40+20x24' }
    alert_rule_test:
      - { eval_time: 20m, alertname: RotaGatewayCallsFailing }
      - eval_time: 40m
        alertname: RotaGatewayCallsFailing
        exp_alerts:
          - exp_labels: { severity: warning, job: rota-gateway, instance: a }
            exp_annotations:
              summary: "a fails more than one call in twenty."
              runbook: docs/runbook.md#rotagatewaycallsfailing

  - interval: 1m
    input_series:
      - { series: 'rota_gateway_certificate_start_timestamp_seconds{job="rota-gateway", instance="a"}', values: '0x100' }
      - { series: 'rota_gateway_certificate_expiry_timestamp_seconds{job="rota-gateway", instance="a"}', values: '6000x100' }
    alert_rule_test:
      - { eval_time: 75m, alertname: RotaGatewayCertificateExpiring }
      - eval_time: 90m
        alertname: RotaGatewayCertificateExpiring
        exp_alerts:
          - exp_labels: { severity: warning, job: rota-gateway, instance: a }
            exp_annotations:
              summary: "a serves a certificate that is near its end, or past it."
              runbook: docs/runbook.md#rotagatewaycertificateexpiring

  - interval: 1m
    input_series:
      - { series: 'rota_gateway_reload_failing{job="rota-gateway", instance="a", credential="tls"}', values: '0 1 1 0 0 1x10' }
    alert_rule_test:
      - { eval_time: 4m, alertname: RotaGatewayReloadFailing }
      - eval_time: 12m
        alertname: RotaGatewayReloadFailing
        exp_alerts:
          - exp_labels: { severity: warning, job: rota-gateway, instance: a, credential: tls }
            exp_annotations:
              summary: "a cannot use its new tls files."
              runbook: docs/runbook.md#rotagatewayreloadfailing
