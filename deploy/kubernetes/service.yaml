# For finding the workers. Scrape each of them, ready or not, and each only once.
apiVersion: v1
kind: Service
metadata:
  name: satchel
  labels: {app.kubernetes.io/name: satchel}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: satchel}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
# For callers of the HTTP API. Any ready worker answers for any id.
apiVersion: v1
kind: Service
metadata:
  name: satchel-http
spec:
  selector: {app.kubernetes.io/name: satchel}
  ports:
    - {name: http, port: 8080, targetPort: http}
