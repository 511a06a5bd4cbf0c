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
          resources:
            requests: {intel.com/mica_netdevice: "1"}
            limits: {intel.com/mica_netdevice: "1"}
