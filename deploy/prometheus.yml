# Scrapes one `satchel run` on its default metrics address: prometheus --config.file=deploy/prometheus.yml
scrape_configs:
  - job_name: satchel
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9464"]
