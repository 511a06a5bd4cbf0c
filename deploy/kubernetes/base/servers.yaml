# The pool: one line for each replica of the StatefulSet. A pod keeps its name, and so its keys,
# when it is replaced. The proxies follow a change by themselves; see "Resizing" in docs/proxy.md.
#
# A configMapGenerator would rename this at each change, and so restart the proxies before they
# could sweep.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mica-servers
data:
  servers: |
    mica-0.mica:11211
    mica-1.mica:11211
    mica-2.mica:11211
