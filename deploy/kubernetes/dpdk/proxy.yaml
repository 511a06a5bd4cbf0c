apiVersion: apps/v1
kind: Deployment
metadata:
  name: mica-proxy
spec:
  template:
    metadata:
      annotations: {k8s.v1.cni.cncf.io/networks: mica-kernel}
    spec:
      containers:
        - name: mica-proxy
          # DNS knows only the pods' kernel addresses, so the nodes are listed.
          args:
            - mica-proxy
            - --listen=*
            - --threads=2
            - --conn-limit=4096
            - --metrics=0.0.0.0:9150
            - --server=192.168.50.10:11211
            - --server=192.168.50.11:11211
            - --server=192.168.50.12:11211
          resources:
            requests: {intel.com/mica_netdevice: "1"}
            limits: {intel.com/mica_netdevice: "1"}
