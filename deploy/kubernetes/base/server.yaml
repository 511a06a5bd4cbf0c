apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mica
spec:
  serviceName: mica
  # servers.yaml lists them.
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: mica}
  template:
    metadata:
      labels: {app.kubernetes.io/name: mica}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9150"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than --save-timeout.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 11211
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: mica}
      containers:
        - name: micad
          image: mica
          args: [micad, -l, "*", -m, "1024", -t, "2", -c, "4096", --native-port, "11211", --metrics, ":9150",
                 -e, /var/lib/mica/cache]
          # Above -m, leave room for the program and for connections' buffers.
          resources:
            requests: {cpu: "2", memory: 1920Mi}
            limits: {memory: 1920Mi}
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: metrics, containerPort: 9150}
          # Five minutes for the cache to load.
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            failureThreshold: 300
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
          volumeMounts:
            - {name: cache, mountPath: /var/lib/mica}
  # The cache is here only between a stop and the next start. Ask for more than -m.
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
  # A node that leaves the pool must not return with the items that it had.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete, whenScaled: Delete}
---
apiVersion: v1
kind: Service
metadata:
  name: mica
spec:
  clusterIP: None
  # The proxies probe the nodes themselves, and need a new pod's address as soon as it has one.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: mica}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mica
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: mica}
---
# The native ports have no logins, so only the proxies may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mica
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: mica}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: mica-proxy}
      ports:
        - {protocol: UDP, port: 11211, endPort: 11467}
    - from:
        - podSelector: {}
      ports:
        - {port: memcache}
    - ports:
        - {port: metrics}
