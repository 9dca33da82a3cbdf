apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: ledgerhook
spec:
  groups:
    - name: ledgerhook
      rules:
        - alert: LedgerhookBacklog
          expr: max by (kind) (ledgerhook_oldest_waiting_seconds{kind!="endpoint",held="false"}) > 900
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: An event has waited 15 minutes for the global webhook or a hook.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-receiver-is-down
        - alert: LedgerhookBacklogUnknown
          expr: min(ledgerhook_index_behind) > 10000
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: No api replica has a whole index, so the alerts on backlogs and failed deliveries cannot fire.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#the-backlog-is-not-known
        - alert: LedgerhookEventsAboutToExpire
          expr: min by (kind) (ledgerhook_retention_left_seconds) < 2 * 86400 and max by (kind) (ledgerhook_backlog) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: Retention will remove an event that is still owed within two days.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-receiver-is-down
        - alert: LedgerhookDeliveriesFailed
          expr: max by (kind) (ledgerhook_failed_deliveries{kind!="endpoint"}) > 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: Deliveries to the global webhook or a hook have run out of attempts.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-bad-release-of-a-receiver
        - alert: LedgerhookCertificateExpiring
          expr: min by (kind) (ledgerhook_certificate_left_seconds{kind!="endpoint"}) < 14 * 86400
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: A client certificate or CA of the global webhook or a hook expires within 14 days.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-certificate-is-expiring
        - alert: LedgerhookNothingIsSent
          expr: max by (kind) (ledgerhook_backlog{held="false"}) > 1000 unless sum by (kind) (rate(ledgerhook_attempts_total[30m])) > 0
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: There is a backlog, and no attempt is being made.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-consumer-was-deleted-or-tampered-with
        - alert: LedgerhookStorageDamaged
          expr: max by (outcome) (ledgerhook_damage) > 0
          labels: {severity: critical}
          annotations:
            summary: Storage has lost data, and nobody has accepted that yet.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#storage-is-damaged
        - alert: LedgerhookUnaccounted
          expr: max(ledgerhook_unaccounted) > 0
          for: 1m
          labels: {severity: critical}
          annotations:
            summary: Events are owed that nothing is going to send.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#deliveries-are-unaccounted-for
        - alert: LedgerhookDeliveriesPassedOver
          expr: sum(increase(ledgerhook_audit_resent_total[30m])) > 0
          labels: {severity: warning}
          annotations:
            summary: The continuous audit has sent deliveries again that had been passed over.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#deliveries-are-unaccounted-for
        - alert: LedgerhookAuditStuck
          expr: min(ledgerhook_audit_age_seconds) > 600
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: No replica has finished a round of the continuous audit for ten minutes, so a loss would go unnoticed.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#deliveries-are-unaccounted-for
        - alert: LedgerhookLogFilling
          expr: max by (stream) (ledgerhook_stream_fullness_ratio) > 0.8
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: A stream is over 80% full, and a full log refuses publishers.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#the-log-is-full
        - alert: LedgerhookFullWithinTwoWeeks
          expr: min by (store) (ledgerhook_days_until_full) < 14
          for: 2h
          labels: {severity: warning}
          annotations:
            summary: 'At the present rate, the store "{{ $labels.store }}" is full in {{ $value | printf "%.1f" }} days.'
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#storage-will-be-full-soon
        - alert: LedgerhookFullWithinThreeDays
          expr: min by (store) (ledgerhook_days_until_full) < 3
          for: 30m
          labels: {severity: critical}
          annotations:
            summary: 'At the present rate, the store "{{ $labels.store }}" is full in {{ $value | printf "%.1f" }} days.'
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#storage-will-be-full-soon
        - alert: LedgerhookStoreNearlyFull
          expr: max by (store) (ledgerhook_store_fullness_ratio) > 0.95
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: 'The store "{{ $labels.store }}" is over 95% full, whatever the rate.'
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#storage-will-be-full-soon
        - alert: LedgerhookForecastUnknown
          expr: min by (store) (ledgerhook_forecast_unknown) > 0
          for: 1h
          labels: {severity: warning}
          annotations:
            summary: 'No api replica can measure the store "{{ $labels.store }}", so it could fill without a warning.'
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-forecast-is-not-known
        # The forecast only estimates the use of NATS's volumes, and does not see that of the backups. The kubelet measures both.
        - alert: LedgerhookVolumeFilling
          expr: kubelet_volume_stats_available_bytes{persistentvolumeclaim=~"data-nats-[0-9]+|ledgerhook-backups"} / kubelet_volume_stats_capacity_bytes < 0.15 and on (namespace) ledgerhook_forecast_unknown
          for: 15m
          labels: {severity: critical}
          annotations:
            summary: 'The volume {{ $labels.persistentvolumeclaim }} has less than 15% free.'
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#storage-will-be-full-soon
        - alert: LedgerhookMessagesSetAside
          expr: delta(max(ledgerhook_messages_aside)[30m:1m]) > 0
          for: 1m
          labels: {severity: warning}
          annotations:
            summary: Messages in the log could not be used, or left a warning on a balance.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#messages-are-set-aside
        - alert: LedgerhookBalancesBehind
          expr: max(ledgerhook_balances_behind) > 10000
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Monitors are judging old balances.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-service-is-not-ready
        - alert: LedgerhookUnavailable
          expr: absent(ledgerhook_index_behind) or absent(ledgerhook_attempts_total{kind="endpoint"}) or absent(ledgerhook_attempts_total{kind="hook"}) or absent(ledgerhook_nats_replicas_missing)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: A service has no replica that is scraped, or the api cannot reach NATS, or NATS has no quorum.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-service-is-not-ready
        # The service counts attempts only while it has a URL, so this waits until the global webhook has been set up.
        - alert: LedgerhookGlobalWebhookDown
          expr: sum(ledgerhook_endpoints{kind="global"}) > 0 unless on () ledgerhook_attempts_total{kind="global"}
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: No replica of global-webhook is running with a URL, so the global webhook's events wait in the log.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-service-is-down
        - alert: LedgerhookBalanceMonitorDown
          expr: absent(ledgerhook_alerts_total)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: No replica of balance-monitor is running, so balances stand still and monitors raise no alerts.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-service-is-down
        # This one needs kube-state-metrics. It also covers pods that are running but are not ready.
        - alert: LedgerhookServiceNotReady
          expr: kube_deployment_status_replicas_available{deployment=~"ledgerhook-.+"} == 0 and kube_deployment_spec_replicas > 0
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: '{{ $labels.deployment }} has no pod that is ready.'
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-service-is-not-ready
        - alert: LedgerhookNATSNodeDown
          expr: min(ledgerhook_nats_replicas_missing) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: A NATS node is down, cut off or far behind. If a second of three fails, publishers are refused.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-nats-node-is-down
        - alert: LedgerhookSourceDown
          expr: max by (source) (ledgerhook_source_up) == 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: A ledger's database is not being read, so its events wait there. Blnk's replication slot keeps WAL meanwhile.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-source-is-failing-or-stopped
        - alert: LedgerhookSourceLagging
          expr: max by (source) (ledgerhook_source_lag_seconds) > 300 and max by (source) (ledgerhook_source_up) == 1
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: A source is working, but is more than five minutes behind the ledger's commits.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-source-is-lagging
        - alert: LedgerhookWALPilingUp
          expr: max(ledgerhook_source_held_wal_bytes) > 5 * 1024 * 1024 * 1024
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: Blnk's PostgreSQL keeps more than 5 GiB of WAL for the replication slot, and a full disk stops the ledger.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#wal-is-piling-up
        - alert: LedgerhookSourceIncident
          expr: min by (source) (ledgerhook_source_incident_age_seconds) < 3600
          labels: {severity: warning}
          annotations:
            summary: In the last hour a source lost its slot, found that the log or the database was restored, or could not send a row whole.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-source-reports-an-incident
        - alert: LedgerhookOutboxHasBadRows
          expr: max(ledgerhook_source_bad_rows) > 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: Rows of the outbox table are not valid events, and are not sent until they are fixed.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#the-outbox-has-bad-rows
        - alert: LedgerhookBlnkWebhooksRefused
          expr: sum by (reason) (increase(ledgerhook_blnk_refusals_total[30m])) > 0
          for: 1m
          labels: {severity: warning}
          annotations:
            summary: Requests to /ingest/blnk were refused, so their events may be missing from the log.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#webhooks-from-blnk-are-refused
        - alert: LedgerhookMailFailing
          expr: max(ledgerhook_mail_failing) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: The mail server cannot be used, so endpoints' owners are not being told of failures.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#alert-mail-is-not-being-sent
        - alert: LedgerhookBalanceMayBeWrong
          expr: sum(increase(ledgerhook_set_aside_total{reader="warnings"}[30m])) > 0
          for: 1m
          labels: {severity: warning}
          annotations:
            summary: An event left a warning on a balance, such as an amount that may have been rounded, or a second currency or precision.
            runbook_url: https://github.com/ledgerhook/ledgerhook/blob/main/docs/runbook.md#a-balance-has-a-warning
