apiVersion: 1
providers:
  - name: relaxtrack
    type: file
    folder: relaxtrack
    options:
      path: /etc/grafana/dashboards
