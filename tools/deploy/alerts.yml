# Prometheus alerts for any service built on HTR. They expect the replicas in a job named `htr`.
groups:
  - name: htr
    rules:
      - alert: HtrReplicaDown
        expr: up{job="htr"} == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer. Run `htrctl health`."

      # These put data or service at risk, and seldom pass by themselves.
      - alert: HtrReplicaInDanger
        expr: htr_problem{kind=~"stopped|folder_lost|divergence|no_leader|low_space"} == 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "Replica {{ $labels.replica }} reports {{ $labels.kind }}. Run `htrctl health`."

      - alert: HtrReplicaSick
        # An average, so that a disk that hangs again and again counts too.
        expr: avg_over_time(htr_problem{kind!~"stopped|folder_lost|divergence|no_leader|low_space"}[5m]) > 0.25
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Replica {{ $labels.replica }} reports {{ $labels.kind }}. Run `htrctl health`."

      - alert: HtrPeerSick
        expr: max without (replica, instance) (avg_over_time(htr_peer_problem[5m])) > 0.25
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Peers report {{ $labels.kind }} of replica {{ $labels.peer }}. Run `htrctl health`."

      - alert: HtrLeaderUnstable
        expr: increase(htr_leader_changes_total[15m]) > 4
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Replica {{ $labels.replica }} keeps seeing new leaders. Check the links and disks."

      - alert: HtrCommitsSlow
        expr: histogram_quantile(0.99, rate(htr_commit_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "One commit in a hundred takes over 0.5 s on replica {{ $labels.replica }}."
