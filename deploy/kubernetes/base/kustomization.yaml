# kubectl apply -k deploy/kubernetes/base
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [server.yaml, servers.yaml, proxy.yaml]
images:
  # Set newName to where you pushed the image of deploy/container/Dockerfile.
  - name: mica
    newTag: 0.2.0
