# The alerts that look back over days, evaluated hourly.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1h
tests:
  - name: a real fall, but not slow ageing or a rough figure being refined
    interval: 1h
    input_series:
      - {series: 'relaxtrack_cell_soh{pack="shed", cell="1"}', values: 0.9x48 0.82x24}
      - {series: 'relaxtrack_cell_soh_std{pack="shed", cell="1"}', values: 0.01x72}
      - {series: 'relaxtrack_cell_soh{pack="shed", cell="2"}', values: 0.9x48 0.87x24}
      - {series: 'relaxtrack_cell_soh_std{pack="shed", cell="2"}', values: 0.002x72}
      - {series: 'relaxtrack_cell_soh{pack="shed", cell="3"}', values: 0.9x48 0.82x24}
      - {series: 'relaxtrack_cell_soh_std{pack="shed", cell="3"}', values: 0.06x48 0.01x24}
    alert_rule_test:
      - {alertname: RelaxtrackCellFallingFast, eval_time: 2d}
      - alertname: RelaxtrackCellFallingFast
        eval_time: 60h
        exp_alerts:
          - exp_labels: {severity: warning, pack: shed, cell: "1"}
            exp_annotations:
              summary: "Cell 1 of shed has lost over 5 points of health within 30 days."
              action: Inspect it for heat, swelling and a bad joint, and take it out of use if it keeps falling.

  - name: due for three days across a restart, but not if measured, disabled, new or estimated without a pause
    interval: 1h
    input_series:
      - {series: 'relaxtrack_pack_estimate_due{pack="shed"}', values: 1x40 stale 1x50}
      - {series: 'relaxtrack_pack_enabled{pack="shed"}', values: 1x90}
      - {series: 'relaxtrack_pack_estimate_due{pack="measured"}', values: 1x40 0 1x50}
      - {series: 'relaxtrack_pack_enabled{pack="measured"}', values: 1x90}
      - {series: 'relaxtrack_pack_estimate_due{pack="disabled"}', values: 1x90}
      - {series: 'relaxtrack_pack_enabled{pack="disabled"}', values: 0x90}
      - {series: 'relaxtrack_pack_estimate_due{pack="new"}', values: _x40 1x50}
      - {series: 'relaxtrack_pack_enabled{pack="new"}', values: 1x90}
      - {series: 'relaxtrack_pack_estimate_due{pack="lfp"}', values: 1x90}
      - {series: 'relaxtrack_pack_enabled{pack="lfp"}', values: 1x90}
      - {series: 'relaxtrack_pack_estimate_age_seconds{pack="lfp"}', values: 86400x90}
    alert_rule_test:
      - {alertname: RelaxtrackEstimateOverdue, eval_time: 70h}
      - alertname: RelaxtrackEstimateOverdue
        eval_time: 80h
        exp_alerts:
          - exp_labels: {severity: warning, pack: shed}
            exp_annotations:
              summary: "shed has been due an estimate for three days."
              action: Read "Waiting for" on the pack dashboard, and give the pack a long steady charge from a low SOC.
