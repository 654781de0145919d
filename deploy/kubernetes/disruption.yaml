apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: satchel
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow  # or a broker's outage would block every drain
  selector:
    matchLabels: {app.kubernetes.io/name: satchel}
