# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [config.yaml, deployment.yaml, disruption.yaml, service.yaml]
images:
  - {name: satchel, newName: satchel, newTag: 0.1.0}  # where you pushed it
