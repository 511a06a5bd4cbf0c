# The nodes serve their native ports over DPDK, on SR-IOV virtual functions. The cluster needs:
#   - huge pages of 2 MiB, and the static CPU manager policy;
#   - the SR-IOV device plugin, with the resources intel.com/mica_vfio (bound to vfio-pci) and
#     intel.com/mica_netdevice (left to the kernel), on one LAN;
#   - Multus networks for those resources: mica-dpdk without addresses, and mica-kernel with
#     addresses from 192.168.50.128/25 in the subnet 192.168.50.0/24;
#   - an image built with FEATURES=dpdk.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
patches:
  - path: server.yaml
  - path: servers.yaml
  - path: proxy.yaml
images:
  # If the base has a newName, that is the name to give here.
  - name: mica
    newTag: 0.2.0-dpdk
