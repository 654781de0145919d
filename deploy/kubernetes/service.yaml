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
