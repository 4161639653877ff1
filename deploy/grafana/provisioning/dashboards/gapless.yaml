apiVersion: 1
providers:
  - name: Gapless
    folder: Gapless
    type: file
    options:
      path: /var/lib/grafana/dashboards/gapless
