# Prometheus alert rules for sgw. Name this file under `rule_files`, and call the scrape job `sgw`.
# monitoring.md explains each alert.
groups:
  - name: sgw
    rules:
      - alert: SgwDown
        expr: up{job="sgw"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The gateway does not answer Prometheus
          description: "Nothing answers GTP-C, though XDP may still forward. See `systemctl status sgw`."

      - alert: SgwThreadStalled
        expr: sgw_stalled_threads > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A thread of the gateway makes no progress
          description: "`sgw status` names it. Restart the gateway."

      - alert: SgwRestartsRepeatedly
        expr: resets(sgw_uptime_seconds[15m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: The gateway has started three times in 15 minutes
          description: "Look for a panic in its log."

      - alert: SgwSessionsLost
        expr: changes(sgw_gtpc_recovery[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The restart counter was raised, so peers drop their sessions
          description: "`sgw status` says why."

      - alert: SgwStateNotStored
        expr: sgw_store_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Sessions are not stored, and a restart would lose them
          description: "Free space for the state directory."

      - alert: SgwReloadFailed
        expr: sgw_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The last reload failed, so the next start may fail too
          description: "`sgw status` has the fault. Mend the file, and reload."

      - alert: SgwRestartNeeded
        expr: sgw_config_restart_needed > 0
        for: 30m
        labels:
          severity: info
        annotations:
          summary: Changed settings wait for a restart
          description: "`sgw status` names them."

      - alert: SgwOverloaded
        expr: sgw_overloaded == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The gateway refuses attaches because it is overloaded
          description: "Give its signalling thread a CPU of its own, or add a gateway."

      - alert: SgwBearersNearLimit
        expr: sgw_bearers / sgw_max_bearers > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: More than 90% of the room for bearers is in use
          description: "Raise `max-bearers`, and restart."

      - alert: SgwPoolNearlyFull
        expr: sgw_pool_used / sgw_pool_size > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: More than 90% of a breakout pool is in use
          description: "Widen the pool, and reload."

      - alert: SgwPacketLoss
        expr: |
          sum without (reason) (rate(sgw_dropped_packets_total{reason=~"tx_ring_full|tx_error|slow_path_full|no_route|no_neighbour|send_failed|rewrite_failed|too_many_peers|buffer_memory_full"}[5m]))
            > 0.001 * sum without (path) (rate(sgw_forwarded_packets_total[5m])) + 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The gateway loses more than 0.1% of its packets
          description: "`sgw stats` has the reasons."

      - alert: SgwSlowPath
        expr: |
          sum without (path) (rate(sgw_forwarded_packets_total{path="slow"}[5m]))
            > 0.1 * sum without (path) (rate(sgw_forwarded_packets_total[5m])) + 100
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: More than 10% of the packets take the slow path
          description: "`sgw status` and `sgw peers` say why."

      - alert: SgwEndMarkersAbandoned
        expr: increase(sgw_end_markers_abandoned_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: End Markers were given up
          description: "A port took no frames, or UEs bounce between eNodeBs. Run `sgw doctor`."

      - alert: SgwPeerUnreachable
        expr: increase(sgw_gtpc_path_failures_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: An MME, SGSN or PGW has stopped answering Echo
          description: "`sgw peers` shows it as down."

      - alert: SgwPeerRestarted
        expr: increase(sgw_gtpc_peer_restarts_total[15m]) > 0
        labels:
          severity: info
        annotations:
          summary: An MME, SGSN or PGW has restarted
          description: "Its sessions were deleted. The log names it."

      - alert: SgwRequestsTimeOut
        expr: rate(sgw_gtpc_timeouts_total[5m]) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Peers leave requests unanswered
          description: "The log names them, as `no_answer_from`."

      - alert: SgwRequestsRefused
        expr: |
          sum without (cause) (rate(sgw_gtpc_rejected_total[5m]))
            > 0.05 * sum without (type) (rate(sgw_gtpc_received_total{type=~".+_(request|command)"}[5m])) + 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: More than 5% of the requests are refused
          description: "The log has each cause, and `refused_by`."

      - alert: SgwUsageNotWritten
        expr: sgw_usage_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Usage records do not reach their files
          description: "Free space under `usage-dir`. Records wait meanwhile."

      - alert: SgwUsageLost
        expr: increase(sgw_usage_lost_records_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: Usage records were lost
          description: "They had no more room to wait. Free space under `usage-dir`."

      - alert: SgwSuspended
        expr: sgw_role{role="suspended"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The lease has run out, so the gateway serves nothing
          description: "Bring back the store or the partner."

      - alert: SgwStandbyNotInSync
        expr: sgw_replication_in_sync == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A failover would not keep every session
          description: "`sgw status` on both hosts shows how they stand."

      - alert: SgwPairAlarm
        expr: sgw_replication_alarms > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The pair has an alarm, such as a lost store or partner
          description: "`sgw status` has its text."

      - alert: SgwStandbyLags
        expr: sgw_replication_lag_milliseconds > 1000
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The standby is more than a second behind
          description: "Check its CPU, and its link to the store."

      - alert: SgwFailover
        expr: increase(sgw_replication_takeovers_total[15m]) > 0
        labels:
          severity: info
        annotations:
          summary: This gateway has become the active one
          description: "Unless that was a switchover, look at the other host."
