# Run it with `promtool test rules alerts-test.yml`.
rule_files:
  - alerts.yml

tests:
  - name: a restart and an election raise nothing
    interval: 15s
    input_series:
      - series: up{job="htr"}
        values: 1x40 0 0 1x80
      - series: htr_problem{replica="1", kind="no_leader"}
        values: 0x40 1 0x80
      - series: htr_peer_problem{replica="1", peer="2", kind="unreachable"}
        values: 0x40 1 1 0x80
      - series: htr_leader_changes_total{replica="1"}
        values: 1x40 2x80
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []

  - name: each fault that lasts raises its alert
    interval: 1m
    input_series:
      - series: up{job="htr"}
        values: 0x20
      - series: htr_problem{replica="1", kind="folder_lost"}
        values: 1x20
      - series: htr_problem{replica="2", kind="slow_disk"}
        values: 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1
      - series: htr_peer_problem{replica="1", peer="3", kind="slow_link"}
        values: 1x20
      - series: htr_leader_changes_total{replica="1"}
        values: 0+1x20
      - series: htr_commit_duration_seconds_bucket{replica="1", le="0.5"}
        values: 0+90x20
      - series: htr_commit_duration_seconds_bucket{replica="1", le="1"}
        values: 0+100x20
      - series: htr_commit_duration_seconds_bucket{replica="1", le="+Inf"}
        values: 0+100x20
    promql_expr_test:
      - expr: count by (alertname, kind) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="HtrReplicaDown"}', value: 1 }
          - { labels: '{alertname="HtrReplicaInDanger", kind="folder_lost"}', value: 1 }
          - { labels: '{alertname="HtrReplicaSick", kind="slow_disk"}', value: 1 }
          - { labels: '{alertname="HtrPeerSick", kind="slow_link"}', value: 1 }
          - { labels: '{alertname="HtrLeaderUnstable"}', value: 1 }
          - { labels: '{alertname="HtrCommitsSlow"}', value: 1 }
