apiVersion: apps/v1
kind: Deployment
metadata:
  name: fleet
spec:
  replicas: 1  # A second would take over from the first.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: fleet}
  template:
    metadata:
      labels: {app: fleet}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9420"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 75
      containers:
        - name: fleet
          image: streamsleep
          args: [fleet, --scheduler, "tcp://scheduler:8786", --metrics-port, "9420", --metrics-host, 0.0.0.0]
          envFrom:
            - configMapRef: {name: clock}
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {name: fleet, key: password}
            - name: STREAMSLEEP_BROKER
              value: mqtts://fleet:$(PASSWORD)@nats-0.nats,mqtts://nats-1.nats,mqtts://nats-2.nats
            - name: DATABASE_PASSWORD
              valueFrom:
                secretKeyRef: {name: postgres, key: password}
            - name: STREAMSLEEP_STORE
              value: postgresql://streamsleep:$(DATABASE_PASSWORD)@postgres/streamsleep
            - name: STREAMSLEEP_CA_FILE
              value: /etc/streamsleep/ca.crt
          ports:
            - {name: metrics, containerPort: 9420}
          # /healthz also fails while the broker is away, which a restart would not mend.
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            initialDelaySeconds: 60
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp, subPath: tmp}
            - {name: scratch, mountPath: /data, subPath: data}
            - {name: authority, mountPath: /etc/streamsleep}
      volumes:
        - {name: scratch, emptyDir: {}}
        - name: authority
          secret:
            secretName: nats-tls
            items: [{key: ca.crt, path: ca.crt}]
