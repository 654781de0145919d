apiVersion: 1
providers:
  - name: Satchel
    type: file
    options: {path: /etc/grafana/dashboards}
