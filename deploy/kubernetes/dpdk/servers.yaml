# DNS knows only the pods' kernel addresses, so the nodes are listed by their DPDK ones.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mica-servers
data:
  servers: |
    192.168.50.10:11211
    192.168.50.11:11211
    192.168.50.12:11211
