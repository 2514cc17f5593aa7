# Prometheus alert rules for what `tap-agent --metrics` serves. Name this file under rule_files.
groups:
  - name: tapstack
    rules:
      - alert: TapdiskDown
        expr: tapstack_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "tapdisk on {{ $labels.instance }} does not answer, and its guests are waiting"

      - alert: PoolFilling
        expr: tapstack_pool_state{state="nearly-full"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} is over 80% full"

      - alert: PoolRefusesWrites
        expr: tapstack_pool_state{state=~"full|failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} is {{ $labels.state }}"

      # A pool mends this in idle time, so only what has outlasted a night is worth telling.
      - alert: PoolFragmented
        expr: tapstack_pool_fragmentation > 0.5
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "Long reads from pool {{ $labels.pool }} on {{ $labels.instance }} run at less than half speed; defrag it"

      - alert: PoolOutOfReach
        expr: tapstack_pool_state{state=~"stalled|unavailable"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} is {{ $labels.state }}, and its guests are waiting"

      - alert: DeviceStalled
        expr: tapstack_device_stalled == 1
        labels: {severity: critical}
        annotations:
          summary: "Disk {{ $labels.device }} on {{ $labels.instance }} does not answer"

      - alert: PoolNotDurable
        expr: tapstack_pool_durable == 0
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} is on a device that cannot flush"

      - alert: CacheFailed
        expr: tapstack_cache_state{state="failed"} == 1
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} runs without its SSD"

      - alert: ChecksumErrors
        expr: tapstack_pool_checksum_errors_total > 0
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} has damaged blocks; scrub it"

      - alert: DamagedBlocks
        expr: tapstack_pool_damaged_blocks > 0
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} on {{ $labels.instance }} has blocks that cannot be read"

      - alert: PolicyRefused
        expr: tapstack_policy_state{state="refused"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "policy.yaml on {{ $labels.instance }} has errors; the previous policy holds"

      # A guest that asks for less than its reserve has missed nothing, so it must have been waiting.
      - alert: ReserveMissed
        expr: >
          rate(tapstack_guest_busy_seconds_total[2m]) > 0.95 and (
            sum without (operation) (rate(tapstack_guest_request_duration_seconds_count[2m]))
              < 0.9 * tapstack_guest_reserve_iops
            or
            rate(tapstack_guest_read_bytes_total[2m]) + rate(tapstack_guest_written_bytes_total[2m])
              < 0.9 * tapstack_guest_reserve_bytes_per_second
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Guest {{ $labels.guest }} on {{ $labels.instance }} gets less than its reserve"
