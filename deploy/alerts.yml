# Example alert rules for Prometheus. They assume that the nodes are scraped in the job `tally`.
# docs/guides/monitoring.md says what to do about each alert.
groups:
  - name: tallystream
    rules:
      - alert: TallyNodeDown
        expr: up{job="tally"} == 0 or tally_member_online == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is down, or cannot reach member {{ $labels.member }}"}
      - alert: TallyNoQuorum
        expr: tally_ready == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} reaches no quorum"}
      - alert: TallyStreamHasNoLeader
        expr: sum by (job, stream) (tally_stream_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "Stream {{ $labels.stream }} has no leader"}
      - alert: TallyReplicaLags
        expr: tally_replica_lag_entries > 1000
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Member {{ $labels.member }} lags on stream {{ $labels.stream }}"}
      - alert: TallyLeadersFlap
        expr: increase(tally_elections_total[10m]) > on (job, instance) (5 * count by (job, instance) (tally_stream_leader) + 5)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps winning elections"}
      - alert: TallySlowDisk
        expr: histogram_quantile(0.99, rate(tally_fsync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Syncs on {{ $labels.instance }} take over 100 ms"}
      - alert: TallySlowCommits
        expr: histogram_quantile(0.99, rate(tally_commit_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Commits on {{ $labels.instance }} take over 500 ms"}
      - alert: TallyOverloaded
        expr: rate(tally_overloads_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} pushes writes back"}
      - alert: TallyDiskFilling
        expr: tally_disk_free_bytes / tally_disk_size_bytes < 0.15
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has under 15% of its disk left"}
      - alert: TallyDiskFull
        expr: tally_disk_full == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses new data"}
      - alert: TallyDiskWasDamaged
        expr: tally_damaged_folders > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has set damaged files aside"}
      - alert: TallyReplicasDiffer
        expr: increase(tally_digest_mismatches_total[1h]) > 0
        labels: {severity: critical}
        annotations: {summary: "A replica on {{ $labels.instance }} differs from another"}
      - alert: TallySourceDown
        expr: tally_source_up == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Stream {{ $labels.stream }} cannot follow {{ $labels.source }}"}
      - alert: TallySourceLags
        expr: tally_source_lag > 100000
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Stream {{ $labels.stream }} lags behind {{ $labels.source }}"}
      - alert: TallyConsumerLags
        expr: tally_consumer_pending > 100000
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Consumer {{ $labels.consumer }} of {{ $labels.stream }} lags"}
      - alert: TallyRebalancingIsStuck
        expr: tally_rebalancing == 1
        for: 2h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has been moving replicas for two hours"}
      - alert: TallyCallersAreDenied
        expr: rate(tally_denials_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses callers for their tokens"}
