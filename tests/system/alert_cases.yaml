# For `promtool test rules`. Every series named "calm" must raise nothing.
rule_files: [../../config/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'tapstack_up{instance="down"}', values: 0x10}
      - {series: 'tapstack_up{instance="calm"}', values: 1x10}
      - {series: 'tapstack_policy_state{instance="typo",state="refused"}', values: 1x10}
      - {series: 'tapstack_policy_state{instance="calm",state="refused"}', values: 0x10}
      - {series: 'tapstack_pool_state{pool="filling",state="nearly-full"}', values: 1x10}
      - {series: 'tapstack_pool_state{pool="full",state="full"}', values: 1x10}
      - {series: 'tapstack_pool_state{pool="calm",state="ok"}', values: 1x10}
      - {series: 'tapstack_pool_state{pool="calm",state="full"}', values: 0x10}
      - {series: 'tapstack_pool_state{pool="hung",state="stalled"}', values: 0x9 1}
      - {series: 'tapstack_pool_state{pool="gone",state="unavailable"}', values: 0x9 1}
      - {series: 'tapstack_pool_state{pool="calm",state="stalled"}', values: 1 0x9}
      - {series: 'tapstack_device_stalled{instance="frozen"}', values: 0x9 1}
      - {series: 'tapstack_device_stalled{instance="calm"}', values: 0x10}
      - {series: 'tapstack_pool_durable{pool="reckless"}', values: 0x10}
      - {series: 'tapstack_pool_durable{pool="calm"}', values: 1x10}
      - {series: 'tapstack_cache_state{pool="worn",state="failed"}', values: 1x10}
      - {series: 'tapstack_cache_state{pool="calm",state="none"}', values: 1x10}
      - {series: 'tapstack_pool_checksum_errors_total{pool="rotten"}', values: 0 0 1x8}
      - {series: 'tapstack_pool_checksum_errors_total{pool="calm"}', values: 0x10}
      - {series: 'tapstack_pool_damaged_blocks{pool="scarred"}', values: 2x10}
      - {series: 'tapstack_pool_damaged_blocks{pool="calm"}', values: 2 0x9}

      - {series: 'tapstack_guest_reserve_iops{guest="starved"}', values: 500x10}
      - {series: 'tapstack_guest_busy_seconds_total{guest="starved"}', values: 0+60x10}
      - series: 'tapstack_guest_request_duration_seconds_count{guest="starved",operation="read"}'
        values: 0+6000x10

      - {series: 'tapstack_guest_reserve_bytes_per_second{guest="narrow"}', values: 1000x10}
      - {series: 'tapstack_guest_busy_seconds_total{guest="narrow"}', values: 0+60x10}
      - {series: 'tapstack_guest_read_bytes_total{guest="narrow"}', values: 0+6000x10}
      - {series: 'tapstack_guest_written_bytes_total{guest="narrow"}', values: 0+6000x10}

      - {series: 'tapstack_guest_reserve_iops{guest="calm and idle"}', values: 500x10}
      - {series: 'tapstack_guest_busy_seconds_total{guest="calm and idle"}', values: 0+6x10}
      - series: 'tapstack_guest_request_duration_seconds_count{guest="calm and idle",operation="read"}'
        values: 0+6000x10

      - {series: 'tapstack_guest_reserve_iops{guest="calm"}', values: 500x10}
      - {series: 'tapstack_guest_busy_seconds_total{guest="calm"}', values: 0+60x10}
      - series: 'tapstack_guest_request_duration_seconds_count{guest="calm",operation="read"}'
        values: 0+15000x10
      - series: 'tapstack_guest_request_duration_seconds_count{guest="calm",operation="write"}'
        values: 0+15000x10
    promql_expr_test:
      - expr: sum by (alertname, instance, pool, guest) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TapdiskDown",instance="down"}', value: 1}
          - {labels: '{alertname="PolicyRefused",instance="typo"}', value: 1}
          - {labels: '{alertname="PoolFilling",pool="filling"}', value: 1}
          - {labels: '{alertname="PoolRefusesWrites",pool="full"}', value: 1}
          - {labels: '{alertname="PoolOutOfReach",pool="hung"}', value: 1}
          - {labels: '{alertname="PoolOutOfReach",pool="gone"}', value: 1}
          - {labels: '{alertname="DeviceStalled",instance="frozen"}', value: 1}
          - {labels: '{alertname="PoolNotDurable",pool="reckless"}', value: 1}
          - {labels: '{alertname="CacheFailed",pool="worn"}', value: 1}
          - {labels: '{alertname="ChecksumErrors",pool="rotten"}', value: 1}
          - {labels: '{alertname="DamagedBlocks",pool="scarred"}', value: 1}
          - {labels: '{alertname="ReserveMissed",guest="starved"}', value: 1}
          - {labels: '{alertname="ReserveMissed",guest="narrow"}', value: 1}

  - interval: 5m
    input_series:
      - {series: 'tapstack_pool_fragmentation{pool="aged"}', values: 0.8x300}
      - {series: 'tapstack_pool_fragmentation{pool="calm"}', values: 0.2x300}
      - {series: 'tapstack_pool_fragmentation{pool="calm by night"}', values: 0.8x150 0.1x10 0.8x140}
    promql_expr_test:
      - expr: sum by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples:
          - {labels: '{alertname="PoolFragmented",pool="aged"}', value: 1}
