apiVersion: v1
kind: ConfigMap
metadata:
  name: satchel-settings
data:
  SATCHEL_KAFKA: kafka:9092
  SATCHEL_PARTITIONS: "4"  # the most workers that can share the campaign; fixed at its first start
  # With the secret satchel-http, to open the HTTP API:
  # SATCHEL_HTTP: 0.0.0.0:8080
  # SATCHEL_KEEP_ALIVE: 75s  # longer than the idle timeout of your load balancer
  # With the secret satchel-kafka, whichever of these the brokers ask for:
  # SATCHEL_SASL_MECHANISM: scram-sha-512
  # SATCHEL_SASL_PASSWORD_FILE: /run/secrets/kafka/password
  # SATCHEL_TLS_CA: /run/secrets/kafka/ca.crt
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: satchel-campaign
data:  # one key for each campaign
  campaign.toml: |
    name = "routing"
    period = "1d"

    [budgets]
    usd = 500
    gpu_seconds = 90_000

    [actions.small]
    cost = { gpu_seconds = 0.2 }

    [actions.large]
    max_cost = { usd = 0.05 }
