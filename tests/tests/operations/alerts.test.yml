# Tests of docs/alerts.yml, for `promtool test rules`. In each, the series are healthy for 30 minutes,
# if only just, and then faulty.
rule_files:
  - ../../../docs/alerts.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="sgw", instance="a"}'
        values: 1x30 0x60
    alert_rule_test:
      - {alertname: SgwDown, eval_time: 31m}
      - alertname: SgwDown
        eval_time: 39m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: The gateway does not answer Prometheus
              description: "Nothing answers GTP-C, though XDP may still forward. See `systemctl status sgw`."

  - interval: 1m
    input_series:
      - series: 'sgw_stalled_threads{job="sgw", instance="a"}'
        values: 0x30 1x60
    alert_rule_test:
      - {alertname: SgwThreadStalled, eval_time: 31m}
      - alertname: SgwThreadStalled
        eval_time: 39m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: A thread of the gateway makes no progress
              description: "`sgw status` names it. Restart the gateway."

  - interval: 1m
    input_series:
      - series: 'sgw_uptime_seconds{job="sgw", instance="a"}'
        values: 0+60x9 0+60x20 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65 5 65
    alert_rule_test:
      - {alertname: SgwRestartsRepeatedly, eval_time: 30m}
      - alertname: SgwRestartsRepeatedly
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: The gateway has started three times in 15 minutes
              description: "Look for a panic in its log."

  - interval: 1m
    input_series:
      - series: 'sgw_gtpc_recovery{job="sgw", instance="a"}'
        values: 7x30 8x60
    alert_rule_test:
      - {alertname: SgwSessionsLost, eval_time: 30m}
      - alertname: SgwSessionsLost
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: The restart counter was raised, so peers drop their sessions
              description: "`sgw status` says why."

  - interval: 1m
    input_series:
      - series: 'sgw_store_healthy{job="sgw", instance="a"}'
        values: 1x30 0x60
    alert_rule_test:
      - {alertname: SgwStateNotStored, eval_time: 31m}
      - alertname: SgwStateNotStored
        eval_time: 39m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: Sessions are not stored, and a restart would lose them
              description: "Free space for the state directory."

  - interval: 1m
    input_series:
      - series: 'sgw_config_last_reload_successful{job="sgw", instance="a"}'
        values: 1x30 0x60
    alert_rule_test:
      - {alertname: SgwReloadFailed, eval_time: 35m}
      - alertname: SgwReloadFailed
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: The last reload failed, so the next start may fail too
              description: "`sgw status` has the fault. Mend the file, and reload."

  - interval: 1m
    input_series:
      - series: 'sgw_config_restart_needed{job="sgw", instance="a"}'
        values: 0x30 2x60
    alert_rule_test:
      - {alertname: SgwRestartNeeded, eval_time: 60m}
      - alertname: SgwRestartNeeded
        eval_time: 68m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: info}
            exp_annotations:
              summary: Changed settings wait for a restart
              description: "`sgw status` names them."

  - interval: 1m
    input_series:
      - series: 'sgw_overloaded{job="sgw", instance="a"}'
        values: 0x30 1x60
    alert_rule_test:
      - {alertname: SgwOverloaded, eval_time: 32m}
      - alertname: SgwOverloaded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: The gateway refuses attaches because it is overloaded
              description: "Give its signalling thread a CPU of its own, or add a gateway."

  - interval: 1m
    input_series:
      - series: 'sgw_bearers{job="sgw", instance="a"}'
        values: 900x30 901x60
      - series: 'sgw_max_bearers{job="sgw", instance="a"}'
        values: 1000x30 1000x60
    alert_rule_test:
      - {alertname: SgwBearersNearLimit, eval_time: 35m}
      - alertname: SgwBearersNearLimit
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: More than 90% of the room for bearers is in use
              description: "Raise `max-bearers`, and restart."

  - interval: 1m
    input_series:
      - series: 'sgw_pool_used{job="sgw", instance="a", pool="10.45.0.0/24"}'
        values: 228x30 229x60
      - series: 'sgw_pool_size{job="sgw", instance="a", pool="10.45.0.0/24"}'
        values: 254x30 254x60
    alert_rule_test:
      - {alertname: SgwPoolNearlyFull, eval_time: 35m}
      - alertname: SgwPoolNearlyFull
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning, pool: 10.45.0.0/24}
            exp_annotations:
              summary: More than 90% of a breakout pool is in use
              description: "Widen the pool, and reload."

  - interval: 1m
    input_series:
      - series: 'sgw_dropped_packets_total{job="sgw", instance="a", reason="tx_ring_full"}'
        values: 0+300x30 10200+1200x60
      - series: 'sgw_dropped_packets_total{job="sgw", instance="a", reason="unknown_teid"}'
        values: 0+9000x30 279000+9000x60
      - series: 'sgw_forwarded_packets_total{job="sgw", instance="a", path="xdp"}'
        values: 0+600000x30 18600000+600000x60
    alert_rule_test:
      - {alertname: SgwPacketLoss, eval_time: 30m}
      - alertname: SgwPacketLoss
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: The gateway loses more than 0.1% of its packets
              description: "`sgw stats` has the reasons."

  - interval: 1m
    input_series:
      - series: 'sgw_forwarded_packets_total{job="sgw", instance="a", path="slow"}'
        values: 0+30000x30 1200000+300000x60
      - series: 'sgw_forwarded_packets_total{job="sgw", instance="a", path="xdp"}'
        values: 0+600000x30 18600000+600000x60
    alert_rule_test:
      - {alertname: SgwSlowPath, eval_time: 30m}
      - alertname: SgwSlowPath
        eval_time: 53m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: More than 10% of the packets take the slow path
              description: "`sgw status` and `sgw peers` say why."

  - interval: 1m
    input_series:
      - series: 'sgw_end_markers_abandoned_total{job="sgw", instance="a"}'
        values: 2x30 3x60
    alert_rule_test:
      - {alertname: SgwEndMarkersAbandoned, eval_time: 30m}
      - alertname: SgwEndMarkersAbandoned
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: End Markers were given up
              description: "A port took no frames, or UEs bounce between eNodeBs. Run `sgw doctor`."

  - interval: 1m
    input_series:
      - series: 'sgw_gtpc_path_failures_total{job="sgw", instance="a"}'
        values: 0x30 1x60
    alert_rule_test:
      - {alertname: SgwPeerUnreachable, eval_time: 30m}
      - alertname: SgwPeerUnreachable
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: An MME, SGSN or PGW has stopped answering Echo
              description: "`sgw peers` shows it as down."

  - interval: 1m
    input_series:
      - series: 'sgw_gtpc_peer_restarts_total{job="sgw", instance="a"}'
        values: 0x30 1x60
    alert_rule_test:
      - {alertname: SgwPeerRestarted, eval_time: 30m}
      - alertname: SgwPeerRestarted
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: info}
            exp_annotations:
              summary: An MME, SGSN or PGW has restarted
              description: "Its sessions were deleted. The log names it."

  - interval: 1m
    input_series:
      - series: 'sgw_gtpc_timeouts_total{job="sgw", instance="a"}'
        values: 0+3x30 150+60x60
    alert_rule_test:
      - {alertname: SgwRequestsTimeOut, eval_time: 30m}
      - alertname: SgwRequestsTimeOut
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: Peers leave requests unanswered
              description: "The log names them, as `no_answer_from`."

  - interval: 1m
    input_series:
      - series: 'sgw_gtpc_rejected_total{job="sgw", instance="a", cause="missing_or_unknown_apn"}'
        values: 0+24x30 840+120x60
      - series: 'sgw_gtpc_received_total{job="sgw", instance="a", type="create_session_request"}'
        values: 0+600x30 18600+600x60
      - series: 'sgw_gtpc_received_total{job="sgw", instance="a", type="create_session_response"}'
        values: 0+6000x30 186000+6000x60
    alert_rule_test:
      - {alertname: SgwRequestsRefused, eval_time: 30m}
      - alertname: SgwRequestsRefused
        eval_time: 48m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: More than 5% of the requests are refused
              description: "The log has each cause, and `refused_by`."

  - interval: 1m
    input_series:
      - series: 'sgw_usage_healthy{job="sgw", instance="a"}'
        values: 1x30 0x60
    alert_rule_test:
      - {alertname: SgwUsageNotWritten, eval_time: 31m}
      - alertname: SgwUsageNotWritten
        eval_time: 39m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: Usage records do not reach their files
              description: "Free space under `usage-dir`. Records wait meanwhile."

  - interval: 1m
    input_series:
      - series: 'sgw_usage_lost_records_total{job="sgw", instance="a"}'
        values: 0x30 40x60
    alert_rule_test:
      - {alertname: SgwUsageLost, eval_time: 30m}
      - alertname: SgwUsageLost
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: Usage records were lost
              description: "They had no more room to wait. Free space under `usage-dir`."

  - interval: 1m
    input_series:
      - series: 'sgw_role{job="sgw", instance="a", role="suspended"}'
        values: 0x30 1x60
      - series: 'sgw_role{job="sgw", instance="a", role="active"}'
        values: 1x30 0x60
    alert_rule_test:
      - {alertname: SgwSuspended, eval_time: 31m}
      - alertname: SgwSuspended
        eval_time: 39m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical, role: suspended}
            exp_annotations:
              summary: The lease has run out, so the gateway serves nothing
              description: "Bring back the store or the partner."

  - interval: 1m
    input_series:
      - series: 'sgw_replication_in_sync{job="sgw", instance="a"}'
        values: 1x30 0x60
    alert_rule_test:
      - {alertname: SgwStandbyNotInSync, eval_time: 32m}
      - alertname: SgwStandbyNotInSync
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: critical}
            exp_annotations:
              summary: A failover would not keep every session
              description: "`sgw status` on both hosts shows how they stand."

  - interval: 1m
    input_series:
      - series: 'sgw_replication_alarms{job="sgw", instance="a"}'
        values: 0x30 1x60
    alert_rule_test:
      - {alertname: SgwPairAlarm, eval_time: 32m}
      - alertname: SgwPairAlarm
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: The pair has an alarm, such as a lost store or partner
              description: "`sgw status` has its text."

  - interval: 1m
    input_series:
      - series: 'sgw_replication_lag_milliseconds{job="sgw", instance="a"}'
        values: 1000x30 1500x60
    alert_rule_test:
      - {alertname: SgwStandbyLags, eval_time: 35m}
      - alertname: SgwStandbyLags
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: warning}
            exp_annotations:
              summary: The standby is more than a second behind
              description: "Check its CPU, and its link to the store."

  - interval: 1m
    input_series:
      - series: 'sgw_replication_takeovers_total{job="sgw", instance="a"}'
        values: 0x30 1x60
    alert_rule_test:
      - {alertname: SgwFailover, eval_time: 30m}
      - alertname: SgwFailover
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: sgw, instance: a, severity: info}
            exp_annotations:
              summary: This gateway has become the active one
              description: "Unless that was a switchover, look at the other host."
