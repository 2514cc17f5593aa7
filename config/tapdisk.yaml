# The host's storage. docs/reference/configuration.md has every key.

pools:
  main:
    backing: /dev/disk/by-id/ata-EXAMPLE
    cache:
      device: /dev/disk/by-id/nvme-EXAMPLE-part3
      mode: write-behind
    dedup:
      chunking: hybrid
    defrag: auto
    discard: on
    memory: 512MiB
