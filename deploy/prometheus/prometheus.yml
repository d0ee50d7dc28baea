global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the fleet dashboard look for this job name.
  - job_name: relaxtrack
    static_configs:
      - targets: ["relaxtrack:9464"]
