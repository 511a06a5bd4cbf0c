apiVersion: apps/v1
kind: Deployment
metadata:
  name: mica-proxy
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: mica-proxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: mica-proxy}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9150"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: mica-proxy}
      containers:
        - name: mica-proxy
          image: mica
          args: [mica-proxy, -l, "*", -t, "2", -c, "4096", --server-file, /etc/mica/pool/servers, --metrics, ":9150"]
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          # The Service goes on sending clients here for a moment after the pod is told to stop.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: metrics, containerPort: 9150}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # A subPath would never be updated.
          volumeMounts:
            - {name: servers, mountPath: /etc/mica/pool, readOnly: true}
      volumes:
        - name: servers
          configMap: {name: mica-servers}
---
# Clients connect to mica-proxy:11211.
apiVersion: v1
kind: Service
metadata:
  name: mica-proxy
spec:
  selector: {app.kubernetes.io/name: mica-proxy}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mica-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mica-proxy}
