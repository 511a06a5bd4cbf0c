apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mica
spec:
  # A pod's ordinal is the last byte of its DPDK address.
  ordinals: {start: 10}
  template:
    metadata:
      annotations: {k8s.v1.cni.cncf.io/networks: mica-dpdk}
    spec:
      # The VFIO device belongs to root, unless the runtime is set to hand devices to the pod's user.
      securityContext: {runAsNonRoot: false, runAsUser: 0}
      containers:
        - name: micad
          args:
            - micad
            - --listen=*
            - --memory-limit=1024
            - --threads=2
            - --native-port=11211
            - --native-allow=192.168.50.128/25
            - --metrics=0.0.0.0:9150
            - --dpdk=--in-memory --no-telemetry -a $(PCIDEVICE_INTEL_COM_MICA_VFIO)
            - --dpdk-ip=192.168.50.$(ORDINAL)/24
          env:
            - name: ORDINAL
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
          # Equal requests and limits give the polling workers whole cores of their own.
          resources:
            requests: {cpu: "2", hugepages-2Mi: 512Mi, intel.com/mica_vfio: "1"}
            limits: {cpu: "2", hugepages-2Mi: 512Mi, intel.com/mica_vfio: "1"}
          securityContext:
            capabilities: {add: [IPC_LOCK]}
          volumeMounts:
            - {name: huge-pages, mountPath: /dev/hugepages}
            - {name: run, mountPath: /var/run/dpdk}
      volumes:
        - {name: huge-pages, emptyDir: {medium: HugePages}}
        - {name: run, emptyDir: {}}
