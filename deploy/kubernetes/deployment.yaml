# The journal topic holds all state, so the workers need no disk and no fixed names.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: satchel
spec:
  replicas: 2
  minReadySeconds: 15
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: satchel}
  template:
    metadata:
      labels: {app.kubernetes.io/name: satchel}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      terminationGracePeriodSeconds: 30  # 5 s of preStop, 5 s of draining, and up to 13 s to answer and checkpoint
      automountServiceAccountToken: false
      enableServiceLinks: false  # a Service named satchel-kafka or satchel-metrics would set SATCHEL_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: satchel}
      containers:
        - name: satchel
          image: satchel
          args: [run, /etc/satchel, --watch]
          envFrom:
            - configMapRef: {name: satchel-settings}
          env:
            - name: SATCHEL_SASL_USERNAME
              valueFrom:
                secretKeyRef: {name: satchel-kafka, key: username, optional: true}
            - name: SATCHEL_HTTP_TOKEN
              valueFrom:
                secretKeyRef: {name: satchel-http, key: token, optional: true}
          ports:
            - {name: http, containerPort: 8080}
            - {name: metrics, containerPort: 9464}
          # Kubernetes takes the pod out of its Services while this runs, and sends SIGTERM only afterwards.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          # An unreachable broker fails readiness alone, as a restart would not help.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          # Any worker may come to run the learner, which takes a core of its own.
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: campaign, mountPath: /etc/satchel, readOnly: true}
            - {name: kafka, mountPath: /run/secrets/kafka, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: campaign
          configMap: {name: satchel-campaign}
        - name: kafka
          secret: {secretName: satchel-kafka, optional: true, defaultMode: 0440}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
