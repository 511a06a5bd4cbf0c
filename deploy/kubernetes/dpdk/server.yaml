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
            - --metrics=:9150
            - --memory-file=/var/lib/mica/cache
            - --dpdk=--in-memory --no-telemetry -a $(PCIDEVICE_INTEL_COM_MICA_VFIO)
            - --dpdk-ip=192.168.50.$(ORDINAL)/24
          env:
            - name: ORDINAL
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
          # Equal requests and limits give the pod CPUs of its own. The kubelet counts hyperthreads,
          # so ask for two for each of --threads: micad then polls on one of each physical core.
          resources:
            requests: {cpu: "4", hugepages-2Mi: 512Mi, intel.com/mica_vfio: "1"}
            limits: {cpu: "4", hugepages-2Mi: 512Mi, intel.com/mica_vfio: "1"}
          securityContext:
            capabilities: {add: [IPC_LOCK]}
          volumeMounts:
            - {name: huge-pages, mountPath: /dev/hugepages}
            - {name: run, mountPath: /var/run/dpdk}
      volumes:
        - {name: huge-pages, emptyDir: {medium: HugePages}}
        - {name: run, emptyDir: {}}
