# Alert rules for Prometheus. They expect one scrape job for each cluster, and the first expects it to be named dadtkv.
groups:
  - name: dadtkv
    rules:
      - alert: DadtkvDown
        expr: up{job="dadtkv"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Prometheus cannot reach this server. Run `control health`."}
      - alert: DadtkvNotReady
        expr: dadtkv_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "This server has not been ready for five minutes. Run `control health`."}
      - alert: DadtkvNoLeader
        expr: max by (job) (dadtkv_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The lease managers have no leader, so no lease moves."}
      - alert: DadtkvNoTmReady
        expr: max by (job) (dadtkv_ready and dadtkv_store_limit_bytes) == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No transaction manager can commit."}
      - alert: DadtkvRefusingClients
        expr: rate(dadtkv_refusals_total[5m]) > 1 + rate(dadtkv_commits_total[5m])
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "This transaction manager turns most calls away. A partition may be down."}
      - alert: DadtkvFrequentSeals
        expr: increase(dadtkv_seals_total[15m]) > 5
        labels: {severity: warning}
        annotations: {summary: "Logs keep being sealed, so a transaction manager or the network is unhealthy."}
      - alert: DadtkvFrequentTransfers
        expr: increase(dadtkv_store_transfers_total[1h]) > 2
        labels: {severity: warning}
        annotations: {summary: "This transaction manager keeps falling behind the journals of its peers."}
      - alert: DadtkvWritersSlowed
        expr: dadtkv_writers_slowed == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Writers have long been slowed for a peer that is catching up."}
      - alert: DadtkvStoreAlmostFull
        expr: dadtkv_store_bytes / dadtkv_store_limit_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The store is past 80% of its limit."}
      - alert: DadtkvStoreFull
        expr: dadtkv_store_bytes >= dadtkv_store_limit_bytes
        labels: {severity: critical}
        annotations: {summary: "The store is full, and takes only reads and deletes."}
      - alert: DadtkvSlowDisk
        expr: histogram_quantile(0.99, rate(dadtkv_flush_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "One sync in a hundred takes over 250 ms."}
      - alert: DadtkvWrongClock
        expr: abs(dadtkv_clock_error_milliseconds) > 2000
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The clock of this transaction manager is over two seconds off."}
      - alert: DadtkvEvictingConnections
        expr: increase(dadtkv_connections_evicted_total[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "This server keeps closing connections to make room. Its log names the host."}
      - alert: DadtkvCertificateExpiring
        expr: dadtkv_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate expires within two weeks. Run `control certs --renew`."}
      - alert: DadtkvCertificateExpired
        expr: dadtkv_certificate_expiry_timestamp_seconds < time()
        labels: {severity: critical}
        annotations: {summary: "The certificate has expired, so no new connection opens."}
      - alert: DadtkvCertificateNamesOtherHost
        expr: dadtkv_certificate_names_host == 0
        for: 1h
        labels: {severity: info}
        annotations: {summary: "The certificate does not name the address of its server."}
      - alert: DadtkvCertificateNotReloaded
        expr: dadtkv_certificate_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A new certificate, key, authority or revocation list is bad. The log says which."}
      - alert: DadtkvUpgradeUnfinished
        expr: dadtkv_supported_format_level > dadtkv_format_level
        for: 1d
        labels: {severity: info}
        annotations: {summary: "Some member still keeps the cluster at an older format level."}
