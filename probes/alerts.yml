# Prometheus alert rules, for a scrape job named ofprobe. Add this file to `rule_files`.
groups:
  - name: ofprobe
    rules:
      - alert: OfprobeFault
        expr: ofprobe_open_findings{severity="error"} > 0
        labels: { severity: critical }
        annotations:
          summary: "The network has {{ $value }} open errors; see http://{{ $labels.instance }}/"
      - alert: OfprobeSwitchAbsent
        expr: ofprobe_switches{health="absent"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} switches that were swept before are not connected"
      - alert: OfprobeSweepsFail
        expr: ofprobe_last_sweep_failed == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Sweeps keep failing, so a new fault would not be found
      - alert: OfprobeNoRecentSweep
        # Set this to a few times your schedule's period.
        expr: time() - ofprobe_last_success_timestamp_seconds > 1800
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No sweep has been done for half an hour
      - alert: OfprobeNotWatching
        expr: ofprobe_watching == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The tables cannot be read, so changes wait for the next full sweep
      - alert: OfprobeWebhookStuck
        expr: ofprobe_webhook_backlog > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} events have not been delivered"
      - alert: OfprobeDown
        expr: up{job="ofprobe"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The service does not answer
