rule_files: [../rules/totals.yml, ../rules/alerts.yml]
scrape_configs:
  - job_name: satchel
    scrape_interval: 5s
    # The service's name has one address for each worker, however many `--scale` asks for.
    dns_sd_configs:
      - {names: [satchel], type: A, port: 9464, refresh_interval: 5s}
