# Prometheus rules for flowpm. Each flow's own thresholds live in the daemon's
# configuration, and arrive here as FlowpmAlarm.
groups:
  - name: flowpm-flows
    rules:
      # By packets, or by payload bytes where offloads hide the packets. Absent without traffic.
      - record: flow:flowpm_loss:ratio_rate5m
        expr: |
          1 - rate(flowpm_flow_received_packets_total[5m]) / (rate(flowpm_flow_sent_packets_total[5m]) > 0)
          or
          1 - rate(flowpm_flow_received_payload_bytes_total[5m]) / (rate(flowpm_flow_sent_payload_bytes_total[5m]) > 0)

      # The severity is the alarm's own. The daemon has already judged it over enough intervals and packets.
      - alert: FlowpmAlarm
        expr: flowpm_flow_alarm{metric!="unmeasured"} == 1
        annotations:
          summary: "{{ $labels.flow }} ({{ $labels.direction }}) is above its {{ $labels.metric }} threshold"

      # A few packets are over 1% of a small flow, so it must also lose 16, or that many full ones in bytes.
      - alert: FlowpmHighLoss
        expr: |
          flow:flowpm_loss:ratio_rate5m > 0.01
          and (
            increase(flowpm_flow_sent_packets_total[15m]) - increase(flowpm_flow_received_packets_total[15m]) >= 16
            or
            increase(flowpm_flow_sent_payload_bytes_total[15m]) - increase(flowpm_flow_received_payload_bytes_total[15m]) >= 16 * 1500
          )
        for: 10m
        keep_firing_for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.flow }} ({{ $labels.direction }}) loses {{ $value | humanizePercentage }} of its traffic"

      # The daemon's alarm lets a restart pass, however long the flow's interval, but not a loop of them.
      - alert: FlowpmNotMeasured
        expr: |
          max without (metric, severity) (flowpm_flow_alarm{metric="unmeasured"})
          or
          max without (status) (flowpm_flow_status{status="stale"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.flow }} ({{ $labels.direction }}) is not being measured; /api/v1/flows gives the reason"

  - name: flowpm-daemons
    rules:
      # Whatever the job's name, a target that was flowpm within the last day.
      - alert: FlowpmDown
        expr: up == 0 and on (job, instance) max_over_time(flowpm_build_info[1d])
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      - alert: FlowpmUnhealthy
        expr: flowpm_healthy == 0 unless flowpm_cluster_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot do its work; /healthz gives the reason"

      - alert: FlowpmClusterDisconnected
        expr: flowpm_cluster_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach its streams in NATS; /healthz gives the reason"

      - alert: FlowpmClusterGap
        expr: increase(flowpm_cluster_gaps_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} may lack results, which were gone from NATS before it read them"

      - alert: FlowpmClockLost
        expr: flowpm_clock_synchronized == 0 and max_over_time(flowpm_clock_synchronized[1d]) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} lost clock synchronisation, so one-way delay is absent"

      - alert: FlowpmSessionsRefused
        expr: rate(flowpm_responder_sessions_refused_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing sessions; check its caps and allow-list"

      - alert: FlowpmUnauthenticatedPackets
        expr: |
          rate(flowpm_responder_dropped_packets_total{reason="unauthenticated"}[5m]) > 0
          or
          rate(flowpm_initiator_dropped_packets_total{reason="unauthenticated"}[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps getting packets with a missing or wrong key"

      - alert: FlowpmRecordsDropped
        expr: rate(flowpm_dropped_records_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has flows that its metrics leave out"

      - alert: FlowpmQueriesDropped
        expr: rate(flowpm_sfl_egress_dropped_queries_total{reason=~"forbidden|limit"}[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps dropping the MPLS queries of {{ $labels.flow }}"

      - alert: FlowpmReportsDropped
        expr: |
          rate(flowpm_exporter_dropped_records_total[5m]) > 0
          or
          rate(flowpm_cluster_dropped_records_total[5m]) > 0
          or
          rate(flowpm_collector_faults_total{reason=~"malformed|denied|limit"}[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps dropping marking reports"
