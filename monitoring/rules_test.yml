# promtool test rules monitoring/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: loss is by packets, else by payload, and absent without traffic
    interval: 1m
    input_series:
      - { series: 'flowpm_flow_sent_packets_total{flow="voice",direction="forward"}', values: 0+1200x30 }
      - { series: 'flowpm_flow_received_packets_total{flow="voice",direction="forward"}', values: 0+900x30 }
      - { series: 'flowpm_flow_sent_payload_bytes_total{flow="voice",direction="forward"}', values: 0+6000x30 }
      - { series: 'flowpm_flow_received_payload_bytes_total{flow="voice",direction="forward"}', values: 0+3000x30 }
      - { series: 'flowpm_flow_sent_payload_bytes_total{flow="bulk"}', values: 0+6000x30 }
      - { series: 'flowpm_flow_received_payload_bytes_total{flow="bulk"}', values: 0+6000x30 }
      - { series: 'flowpm_flow_sent_packets_total{flow="idle"}', values: 7x30 }
      - { series: 'flowpm_flow_received_packets_total{flow="idle"}', values: 5x30 }
    promql_expr_test:
      - expr: round(1000 * flow:flowpm_loss:ratio_rate5m)
        eval_time: 20m
        exp_samples:
          - { labels: '{flow="voice",direction="forward"}', value: 250 }
          - { labels: '{flow="bulk"}', value: 0 }
    alert_rule_test:
      - { alertname: FlowpmHighLoss, eval_time: 9m }
      - alertname: FlowpmHighLoss
        eval_time: 20m
        exp_alerts:
          - exp_labels: { flow: voice, direction: forward, severity: warning }
            exp_annotations: { summary: voice (forward) loses 25% of its traffic }

  - name: a few packets of a small flow are no alert, and nor is one long interval without counts
    interval: 1m
    input_series:
      - { series: 'flowpm_flow_sent_packets_total{flow="ping"}', values: 0+30x30 }
      - { series: 'flowpm_flow_received_packets_total{flow="ping"}', values: 0+29x30 }
      - { series: 'flowpm_flow_up{flow="hourly"}', values: 0x30 }
    alert_rule_test:
      - { alertname: FlowpmHighLoss, eval_time: 30m }
      - { alertname: FlowpmNotMeasured, eval_time: 30m }

  - name: a flow whose records have stopped, or whose peer keeps restarting, is not measured
    interval: 1m
    input_series:
      - { series: 'flowpm_flow_status{flow="gone",direction="forward",status="stale"}', values: 1x10 }
      - { series: 'flowpm_flow_alarm{flow="loop",direction="forward",metric="unmeasured",severity="critical"}', values: 1x10 }
      - { series: 'flowpm_flow_up{flow="loop",direction="forward"}', values: 0 1 0 1 0 1 0 1 }
    alert_rule_test:
      - alertname: FlowpmNotMeasured
        eval_time: 6m
        exp_alerts:
          - exp_labels: { flow: gone, direction: forward, severity: critical }
            exp_annotations: { summary: gone (forward) is not being measured; /api/v1/flows gives the reason }
          - exp_labels: { flow: loop, direction: forward, severity: critical }
            exp_annotations: { summary: loop (forward) is not being measured; /api/v1/flows gives the reason }

  - name: a daemon's restart is not loss
    interval: 1m
    input_series:
      - { series: 'flowpm_flow_sent_packets_total{flow="voice"}', values: 9000+600x10 0+600x10 }
      - { series: 'flowpm_flow_received_packets_total{flow="voice"}', values: 5000+600x10 0+600x10 }
    promql_expr_test:
      - expr: flow:flowpm_loss:ratio_rate5m
        eval_time: 13m
        exp_samples: [{ labels: 'flow:flowpm_loss:ratio_rate5m{flow="voice"}', value: 0 }]

  - name: alarms keep their severity, and an outage alerts once
    interval: 1m
    input_series:
      - { series: 'flowpm_flow_alarm{flow="voice",direction="reverse",metric="rtt",severity="critical"}', values: 1x4 stale }
      - { series: 'flowpm_flow_alarm{flow="dark",direction="forward",metric="unmeasured",severity="critical"}', values: 1x10 }
      - { series: 'flowpm_flow_up{flow="dark",direction="forward"}', values: 0x10 }
      - { series: 'flowpm_flow_up{flow="blip",direction="forward"}', values: 1x4 0 0 1x4 }
    alert_rule_test:
      - alertname: FlowpmAlarm
        eval_time: 2m
        exp_alerts:
          - exp_labels: { flow: voice, direction: reverse, metric: rtt, severity: critical }
            exp_annotations: { summary: voice (reverse) is above its rtt threshold }
      - { alertname: FlowpmAlarm, eval_time: 6m }
      - alertname: FlowpmNotMeasured
        eval_time: 6m
        exp_alerts:
          - exp_labels: { flow: dark, direction: forward, severity: critical }
            exp_annotations: { summary: dark (forward) is not being measured; /api/v1/flows gives the reason }

  - name: only the daemon in trouble alerts
    interval: 1m
    input_series:
      - { series: 'up{job="any",instance="a"}', values: 1 0x30 }
      - { series: 'flowpm_build_info{job="any",instance="a",version="1"}', values: 1 stale }
      - { series: 'up{job="node",instance="other"}', values: 0x30 }
      - { series: 'flowpm_healthy{instance="a"}', values: 0x30 }
      - { series: 'flowpm_healthy{instance="b"}', values: 1x30 }
      - { series: 'flowpm_clock_synchronized{instance="a"}', values: 1 0x30 }
      - { series: 'flowpm_clock_synchronized{instance="b"}', values: 0x30 }
      - { series: 'flowpm_responder_sessions_refused_total{instance="a"}', values: 0+1x30 }
      - { series: 'flowpm_responder_sessions_refused_total{instance="b"}', values: 0 9x30 }
      - { series: 'flowpm_initiator_dropped_packets_total{instance="a",reason="unauthenticated"}', values: 0+1x30 }
      - { series: 'flowpm_responder_dropped_packets_total{instance="b",reason="stray"}', values: 0+1x30 }
      - { series: 'flowpm_dropped_records_total{instance="a"}', values: 0+1x30 }
      - { series: 'flowpm_dropped_records_total{instance="b"}', values: 0x30 }
    alert_rule_test:
      - alertname: FlowpmDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: any, instance: a, severity: critical }
            exp_annotations: { summary: a does not answer scrapes }
      - alertname: FlowpmUnhealthy
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: a cannot do its work; /healthz gives the reason }
      - alertname: FlowpmClockLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: "a lost clock synchronisation, so one-way delay is absent" }
      - alertname: FlowpmSessionsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a keeps refusing sessions; check its caps and allow-list }
      - alertname: FlowpmUnauthenticatedPackets
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, reason: unauthenticated, severity: warning }
            exp_annotations: { summary: a keeps getting packets with a missing or wrong key }
      - alertname: FlowpmRecordsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a has flows that its metrics leave out }

  - interval: 1m
    input_series:
      - { series: 'flowpm_exporter_dropped_records_total{instance="a",collector="c"}', values: 0+5x30 }
      - { series: 'flowpm_collector_faults_total{instance="b",reason="denied"}', values: 0+5x30 }
      - { series: 'flowpm_collector_faults_total{instance="b",reason="sequence_gap"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: FlowpmReportsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, collector: c, severity: warning }
            exp_annotations: { summary: a keeps dropping marking reports }
          - exp_labels: { instance: b, reason: denied, severity: warning }
            exp_annotations: { summary: b keeps dropping marking reports }

  - interval: 1m
    input_series:
      - { series: 'flowpm_sfl_egress_dropped_queries_total{instance="a",flow="e",reason="forbidden"}', values: 0+5x30 }
      - { series: 'flowpm_sfl_egress_dropped_queries_total{instance="a",flow="e",reason="unsupported"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: FlowpmQueriesDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: a, flow: e, reason: forbidden, severity: warning }
            exp_annotations: { summary: a keeps dropping the MPLS queries of e }

  - name: an instance without NATS alerts once, and an election does not
    interval: 1m
    input_series:
      - { series: 'flowpm_cluster_connected{instance="a"}', values: 1 0x9 }
      - { series: 'flowpm_healthy{instance="a"}', values: 1 0x9 }
      - { series: 'flowpm_cluster_connected{instance="b"}', values: 1x4 0 1x4 }
      - { series: 'flowpm_cluster_gaps_total{instance="a"}', values: 2x10 }
      - { series: 'flowpm_cluster_gaps_total{instance="b"}', values: 0x3 1x6 }
    alert_rule_test:
      - { alertname: FlowpmUnhealthy, eval_time: 5m }
      - alertname: FlowpmClusterDisconnected
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: a cannot reach its streams in NATS; /healthz gives the reason }
      - alertname: FlowpmClusterGap
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: b, severity: warning }
            exp_annotations: { summary: "b may lack results, which were gone from NATS before it read them" }
